"""Draws controls."""
