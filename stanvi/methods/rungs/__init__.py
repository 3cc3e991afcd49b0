"""The samplers above the fit, the ladder that chooses among them, and the verdict on them."""
