"""Small services that any folder may use."""
