"""Rewrites of a syntax tree that keep its meaning, into forms that the engine gets right."""
