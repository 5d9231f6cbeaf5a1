"""Markov kernels."""

from jaxsamp.mcmc.checking import check_conditionals
from jaxsamp.mcmc.combinators import cycle, mix
from jaxsamp.mcmc.gibbs import gibbs
from jaxsamp.mcmc.metropolis import metropolis_hastings

__all__ = ["check_conditionals", "cycle", "gibbs", "metropolis_hastings", "mix"]
