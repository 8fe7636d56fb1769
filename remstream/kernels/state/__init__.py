"""Keeps the network's state, and computes statistics from it."""
