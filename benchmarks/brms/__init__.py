"""Programs that brms writes."""
