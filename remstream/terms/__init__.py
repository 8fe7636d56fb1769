"""The terms of a formula, one file for each family."""
