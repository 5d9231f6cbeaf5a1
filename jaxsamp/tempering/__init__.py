"""Samplers that reach the target along a path from the proposal, and so cross between its modes."""

from jaxsamp.tempering.annealing import anneal

__all__ = ["anneal"]
