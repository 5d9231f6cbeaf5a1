"""Samplers that reach the target along a path from the proposal, and so cross between its modes."""

from jaxsamp.tempering.annealing import anneal
from jaxsamp.tempering.parallel import parallel_tempering

__all__ = ["anneal", "parallel_tempering"]
