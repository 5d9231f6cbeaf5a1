"""Jumps: the conditional distributions J(x' | x) that Metropolis-Hastings and Gibbs kernels propose from."""

from jaxsamp.jumps.conditional import Approximate, Elementwise, Enumerate, Exact
from jaxsamp.jumps.gaussian import Langevin, RandomWalk
from jaxsamp.jumps.general import Custom, Independent, IntegerWalk, Symmetric
from jaxsamp.jumps.hamiltonian import Hamiltonian

__all__ = [
    "Approximate",
    "Custom",
    "Elementwise",
    "Enumerate",
    "Exact",
    "Hamiltonian",
    "Independent",
    "IntegerWalk",
    "Langevin",
    "RandomWalk",
    "Symmetric",
]
