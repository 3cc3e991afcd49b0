"""Loops, in the forms that the engine runs rightly."""
