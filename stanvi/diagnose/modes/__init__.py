"""Finding the posterior's other modes, telling them apart, and weighing them."""
