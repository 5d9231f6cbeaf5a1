"""What a kernel, a jump or an adaptation of one's own is made from. The built-in ones are made from the same."""

from jaxsamp.core.adaptation import Adaptation
from jaxsamp.core.kernel import Kernel, State
from jaxsamp.core.noise import Noise
from jaxsamp.core.report import Report
from jaxsamp.core.tree import as_function
from jaxsamp.jumps.base import Jump, Move
from jaxsamp.mcmc.acceptance import accept

__all__ = ["Adaptation", "Jump", "Kernel", "Move", "Noise", "Report", "State", "accept", "as_function"]
