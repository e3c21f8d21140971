"""The mechanisms that add to utility, each of which is a `Term`."""
