"""Decisions: optimisers of any demand function. They do not know which model gave it."""
