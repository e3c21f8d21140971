"""Pure functions on arrays. They follow the precision of their inputs and never raise on values."""
