"""Tables, panels and formulas: everything between a user's file and a model's arrays."""
