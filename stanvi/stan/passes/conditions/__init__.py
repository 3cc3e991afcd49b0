"""What runs under a condition on a parameter, which the engine runs as a piece apart."""
