"""How utility becomes a choice."""
