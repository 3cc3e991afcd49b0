"""The approximation: margins, an elliptical generator and a correlation structure."""
