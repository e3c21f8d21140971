"""A choice model is composed of utility, tastes, memory and a rule. Parts know no estimator."""
