"""Sums over time that visit a dyad only when its statistics change."""
