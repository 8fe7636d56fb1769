"""Likelihoods that sum over controls drawn from the risk set, and not over all of it."""
