"""Formulas: what they may contain, their columns, and how those move with a variable."""
