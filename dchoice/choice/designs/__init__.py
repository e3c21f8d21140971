"""Designs of choice experiments: what a model would learn from some tasks, and the best ones."""
