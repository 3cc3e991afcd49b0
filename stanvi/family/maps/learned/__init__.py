"""The maps that are learned from the draws of chains, and the layer that they make."""
