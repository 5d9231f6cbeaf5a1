"""Checks on Markov chains and importance weights."""

from jaxsamp.diagnostics.convergence import autocorrelation, ess_bulk, ess_tail, mcse, nested_rhat, rhat
from jaxsamp.diagnostics.psis import psis

__all__ = ["autocorrelation", "ess_bulk", "ess_tail", "mcse", "nested_rhat", "psis", "rhat"]
