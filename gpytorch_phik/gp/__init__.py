"""Covariances, noise, conditioning and held-out members, in plain torch."""
