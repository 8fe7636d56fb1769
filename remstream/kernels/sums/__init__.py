"""Sums rates and their moments over risk sets and time."""
