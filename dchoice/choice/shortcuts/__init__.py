"""Tuned forms of the likelihood. Each declines a model that has any part it does not know."""
