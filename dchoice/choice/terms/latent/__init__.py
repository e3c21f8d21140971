"""Latent variables: random coefficients that further answers of the person measure."""
