"""The last step of a fit: importance weights correct the drivers' margins."""
