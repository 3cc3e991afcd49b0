"""Drops the parts of a program that the integers in its data switch off."""
