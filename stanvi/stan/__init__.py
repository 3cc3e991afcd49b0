"""A Stan program and its data as a target: engines, data, initial values, constrained draws."""
