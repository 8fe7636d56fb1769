"""What a fitted model says of events: the likeliest next ones, and how well it foresaw the past."""
