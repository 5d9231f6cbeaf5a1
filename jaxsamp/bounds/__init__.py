"""Bounds on the log ratio of target to proposal, given by hand or derived from the code."""

from jaxsamp.bounds.evaluator.enclose import enclose
from jaxsamp.bounds.kinds import Box, Concave, Global, Interval, Superlevel, Unimodal

__all__ = ["Box", "Concave", "Global", "Interval", "Superlevel", "Unimodal", "enclose"]
