"""Models as people write them, on real data."""
