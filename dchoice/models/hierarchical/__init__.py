"""The hierarchical Bayes logit."""
