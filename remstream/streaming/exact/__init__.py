"""Exact pooling: blocks of batches, whose quadratics are taken again as the estimate moves."""
