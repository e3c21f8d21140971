"""How coefficients vary over people."""
