"""How far q is from the posterior, and the verdict."""
