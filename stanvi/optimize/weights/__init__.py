"""Importance weights, and the last corrections that they make to q."""
