"""The HTTP API: routes, and what they share."""
