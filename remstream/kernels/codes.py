"""The numbers by which Python tells the kernels what to do. Importing this does not load numba."""

TILE = 384
"""Dyads per tile: enough to hide the cost of starting each loop, few enough to stay in cache."""

# An instruction is (operation, target row, a, b), and fills one row of a tile.
# These read row a of the state, column a of the clock, the float whose bits are a, or path rule a:
DYAD, REVERSE, SENDER, RECEIVER, EVERYONE, CLOCK, CONSTANT, PATHS = range(8)
# These combine rows a and b of the tile. SHARE is 0 where b is. For IS, b is a number.
ADD, SUBTRACT, MULTIPLY, SHARE, MINIMUM, MAXIMUM, DISTANCE, SAME, IS = range(8, 17)
# These change the target row in place. SCALE and RECENCY read column a of the clock.
SCALE, POSITIVE, INVERT, RECENCY, LOG1P = range(17, 22)
# Users' arithmetic on rows a and b, or on a alone. It may meet any number, and passes NaN on.
DIVIDE, POWER, LESS, GREATER, AT_MOST, AT_LEAST, EQUAL, UNEQUAL, LEAST, GREATEST = range(22, 32)
LOG, SIGNED_LOG1P, EXP, SQRT, ABS, FINITE_OR_ZERO, NOT_FINITE = range(32, 39)

# How the state can change.
ADD_WEIGHT, MARK, PROMOTE, SET_DYAD, SET_SENDER, SET_RECEIVER, SET_STATUS, RESCALE = range(8)
# The bits of what a change can reach: its actors' own statistics, its dyad and that one's reverse,
# and all the dyads of its actors.
TO_ACTORS, TO_DYAD, TO_LINES = 1, 2, 4

# The actors' rows that every state has: who is absent, and how many dyads of the previous time
# point each actor was the sender and the receiver of.
ABSENT, MARKED_OUT, MARKED_IN = range(3)
# The actors' rows that ADD_WEIGHT keeps, counted from the first of them.
WEIGHT_OUT, EVENTS_OUT, PARTNERS_OUT, WEIGHT_IN, EVENTS_IN, PARTNERS_IN = range(6)

# The fields of a path rule: the row of weights, the row of sums (-1 if none is kept), whether every
# leg counts as 1, whether legs multiply, whether the sender's and the receiver's legs point away
# from them, and how many legs there are.
SOURCE, TARGET, UNIQUE, PRODUCT, SENDER_OUT, RECEIVER_OUT, LEGS, N_PATH_FIELDS = range(8)

SENDS, RECEIVES = 1, 2  # the bits of an actor's role
EXCLUDED, AT_RISK = range(2)  # a dyad's status while both its actors are present

# How much of the moments a pass needs: the total rate, the first column, that and the diagonal at a
# slope of 0, or everything.
RATE_ONLY, GRADIENT, SPREAD, FULL = range(4)
