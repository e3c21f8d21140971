"""Fits, their tables and their files. Models are reached only through `protocols`."""
