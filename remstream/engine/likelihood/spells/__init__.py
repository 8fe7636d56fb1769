"""A temporal likelihood as a Poisson regression on the spells of all dyads."""
