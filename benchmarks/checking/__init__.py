"""Cross-validation, the evidence and warm refits, against independent answers and the clock."""
