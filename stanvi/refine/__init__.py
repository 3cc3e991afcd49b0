"""From a fit to exact draws: Hamiltonian chains that learn their own maps."""
