"""The multiperiod probit (Keane 1997)."""
