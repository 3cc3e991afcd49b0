"""Measures the interpolated layer: the Gaussian given the drivers, at a few values of them."""
