"""Monte Carlo replications over devices and clusters."""
