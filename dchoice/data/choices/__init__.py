"""Panels of people's choices, and the layouts of tables that they are read from."""
