"""Learning, forward-looking choice and stockpiling."""
