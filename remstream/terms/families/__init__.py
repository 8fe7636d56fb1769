"""The families of terms. terms/statistic.py says what each defines."""
