"""Readers of users' data and initial values."""
