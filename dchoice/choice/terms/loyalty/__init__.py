"""State dependence, and its initial conditions."""
