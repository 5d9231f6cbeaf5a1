"""Runners, which drive any kernel, and their results."""

from jaxsamp.run.checkpoint import load
from jaxsamp.run.draw import draw
from jaxsamp.run.sample import resume, sample

__all__ = ["draw", "load", "resume", "sample"]
