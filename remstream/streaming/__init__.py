"""Streams: their pooling rules, their state, and how it is saved."""
