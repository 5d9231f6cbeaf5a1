"""Pure init/step samplers for JAX: Metropolis-Hastings, Gibbs, rejection, A* and importance sampling."""

from jaxsamp import bounds, constraints, diagnostics, extend, jumps, proposals
from jaxsamp.constraints.model import unconstrain
from jaxsamp.core.black_box import black_box
from jaxsamp.core.status import SamplingError, SamplingWarning, Status
from jaxsamp.exact import astar, poisson_process, rejection, tilt
from jaxsamp.importance import check_proposal, importance_sample, iterated_sir, resample, sir, tune
from jaxsamp.mcmc import check_conditionals, cycle, gibbs, metropolis_hastings, mix
from jaxsamp.plots import plot
from jaxsamp.run import draw, load, resume, sample
from jaxsamp.tempering import anneal, parallel_tempering
from jaxsamp.workflow import approximate, from_numpyro, infer

__version__ = "0.2.0"

__all__ = [
    "SamplingError",
    "SamplingWarning",
    "Status",
    "anneal",
    "approximate",
    "astar",
    "black_box",
    "bounds",
    "check_conditionals",
    "check_proposal",
    "constraints",
    "cycle",
    "diagnostics",
    "draw",
    "extend",
    "from_numpyro",
    "gibbs",
    "importance_sample",
    "infer",
    "iterated_sir",
    "jumps",
    "load",
    "metropolis_hastings",
    "mix",
    "parallel_tempering",
    "plot",
    "poisson_process",
    "proposals",
    "rejection",
    "resample",
    "resume",
    "sample",
    "sir",
    "tilt",
    "tune",
    "unconstrain",
]
