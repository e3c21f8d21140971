"""The aggregate logit: market shares, their inversion, and firms' prices."""
