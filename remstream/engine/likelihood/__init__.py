"""Sums the log-likelihood and its derivatives over risk sets and time."""
