"""The interpolated layer: Gaussians that were measured at a few values of the drivers."""
