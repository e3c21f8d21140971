"""Utility that changes with use, and plans that foresee it."""
