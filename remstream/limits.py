"""The largest input that remstream takes. docs/data.md lists the same figures."""

MAX_ACTORS = 1_000_000
MAX_COEFFICIENTS = 200
MAX_FORMULA_LENGTH = 20_000
MAX_INTERACTION_ORDER = 4
MAX_NAME_LENGTH = 1_000
MAX_NESTING = 20
MAX_SAMPLE = 10_000
MAX_TYPES = 1_000
