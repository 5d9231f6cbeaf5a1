"""Markov kernels."""

from jaxsamp.mcmc.combinators import cycle, mix
from jaxsamp.mcmc.gibbs import gibbs
from jaxsamp.mcmc.metropolis import metropolis_hastings

__all__ = ["cycle", "gibbs", "metropolis_hastings", "mix"]
