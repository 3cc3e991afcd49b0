"""A fit that begins from one of the same program to other data."""
