"""A sparse Hessian: its pattern, its entries, and an order in which to factorise it."""
