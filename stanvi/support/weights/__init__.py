"""What importance weights estimate: expectations, and normalising constants."""
