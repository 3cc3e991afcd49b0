"""Sparse and dense algebra, Hessians from gradients, and maximisers. It knows no statistics."""
