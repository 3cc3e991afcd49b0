"""One natural-gradient step, with a module for each part of q."""
