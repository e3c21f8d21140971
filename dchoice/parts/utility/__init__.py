"""What an alternative is worth, given coefficients."""
