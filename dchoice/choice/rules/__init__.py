"""How utility becomes an answer."""
