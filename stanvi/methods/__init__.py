"""The drivers of `fit` and `sample`, on a loaded model and checked options."""
