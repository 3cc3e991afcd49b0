"""From a fitted q to a table of draws."""
