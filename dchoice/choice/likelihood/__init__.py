"""A person's likelihood, the proposals that place its draws, and where a search starts."""
