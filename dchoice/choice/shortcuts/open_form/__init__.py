"""A small mixed logit whose specification stays on the host."""
