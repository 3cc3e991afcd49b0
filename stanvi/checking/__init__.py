"""Checking and comparing models: cross-validation and the evidence."""
