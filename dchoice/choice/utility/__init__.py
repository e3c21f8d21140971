"""What an alternative is worth before any term: a formula, or a text."""
