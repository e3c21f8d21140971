"""Columns that were computed beforehand from other columns, and so do not move with them."""
