"""How each driver stretches the Hessian, read from Hessians along its axis."""
