"""One matplotlib figure for each kind of result. matplotlib is imported only when one is asked for."""

from jaxsamp.plots.figure import plot

__all__ = ["plot"]
