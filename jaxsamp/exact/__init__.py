"""Exact, independent draws: rejection sampling and A* sampling."""

from jaxsamp.exact.astar import astar
from jaxsamp.exact.process import poisson_process
from jaxsamp.exact.rejection import rejection
from jaxsamp.exact.target import tilt

__all__ = ["astar", "poisson_process", "rejection", "tilt"]
