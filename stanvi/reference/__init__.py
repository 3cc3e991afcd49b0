"""NUTS, the comparison with it, and the plots."""
