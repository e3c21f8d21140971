"""Models of people's choices, from their terms, tastes and rule to their results."""
