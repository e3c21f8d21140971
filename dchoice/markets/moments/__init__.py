"""The moment conditions of GMM."""
