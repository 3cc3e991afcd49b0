"""The maps that a draw of the copula may pass through. `kinds.py` lists them."""
