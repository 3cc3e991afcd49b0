"""A result's summary table and its plot."""
