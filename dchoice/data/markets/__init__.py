"""Panels of products' sales."""
