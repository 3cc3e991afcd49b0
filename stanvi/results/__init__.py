"""The fit, its diagnostics, ArviZ export and saving."""
