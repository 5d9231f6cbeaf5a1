"""Tuning a proposal by stochastic gradient descent. How each family moves is in `proposals`."""
