"""How each driver scales the Hessian, read from Hessians along its axis."""
