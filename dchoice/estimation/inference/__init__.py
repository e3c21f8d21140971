"""From where a search ended to covariances and a verdict."""
