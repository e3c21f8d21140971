"""Finding a maximum."""
