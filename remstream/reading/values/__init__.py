"""From cells to names, numbers and times."""
