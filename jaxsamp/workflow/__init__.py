"""From a log density to checked draws: modes, a proposal that covers them, chains, and convergence."""

from jaxsamp.workflow.adaptors import from_numpyro
from jaxsamp.workflow.approximation import approximate
from jaxsamp.workflow.inference import infer

__all__ = ["approximate", "from_numpyro", "infer"]
