"""Models that people wait minutes for."""
