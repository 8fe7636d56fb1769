"""What a user asks for: formulas and options, and the checks of events against them."""
