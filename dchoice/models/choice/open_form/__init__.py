"""A small mixed logit, split so that one compiled pass over occasions serves any specification."""
