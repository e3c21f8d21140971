"""Hierarchical Bayes for people's choices."""
