"""From a fit to exact draws: short Hamiltonian chains in the fit's own coordinates."""
