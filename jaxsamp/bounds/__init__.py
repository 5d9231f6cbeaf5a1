"""Bounds on the log ratio of target to proposal, given by hand or derived from the code."""

from jaxsamp.bounds.evaluator.enclose import enclose
from jaxsamp.bounds.kinds import Box, Global, Interval, Superlevel, Unimodal

__all__ = ["Box", "Global", "Interval", "Superlevel", "Unimodal", "enclose"]
