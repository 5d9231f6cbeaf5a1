"""Pure init/step samplers for JAX."""

from jaxsamp import bounds, diagnostics, jumps, proposals
from jaxsamp.core.status import SamplingError, SamplingWarning, Status
from jaxsamp.exact import *  # noqa: F403
from jaxsamp.importance import *  # noqa: F403
from jaxsamp.mcmc import *  # noqa: F403
from jaxsamp.run import *  # noqa: F403

__version__ = "0.1.0"

__all__ = ["SamplingError", "SamplingWarning", "Status", "bounds", "diagnostics", "jumps", "proposals"]
