"""What counts as the truth for each posterior, in a form small enough to keep."""
