"""Reading the curvature layer from the gradients of a posterior."""
