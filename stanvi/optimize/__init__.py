"""Stochastic gradient ascent on the ELBO: the start, the step rules and the stopping."""
