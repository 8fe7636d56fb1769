"""Replays a batch from its history, and reads the statistics of chosen dyads on the way."""
