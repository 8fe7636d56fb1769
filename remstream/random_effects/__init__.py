"""Actor random effects: (1 | sender), (1 | receiver) and (1 | actor).

`members` numbers the risk set and the effects. `spells` cuts each member's time into spells of
constant statistics, from which `likelihood` sums the derivatives in coefficients and effects.
`laplace` finds the variances, and `fitting` makes the result.
"""
