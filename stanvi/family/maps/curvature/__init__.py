"""The curvature layer: given the drivers, the other parameters get a Gaussian of their own."""
