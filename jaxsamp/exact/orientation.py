"""Which way the boxes of automatic bounds lie: along the proposal's axes, or along the target's."""

import math

import numpy as np

from jaxsamp.bounds.enclosures.forms import MAX_DIMENSION
from jaxsamp.exact.axes import Axes, is_normal
from jaxsamp.exact.backend import NUMPY, Backend
from jaxsamp.exact.envelope import build_envelope
from jaxsamp.exact.kernel import ExactKernel
from jaxsamp.exact.laplace import fit_laplace
from jaxsamp.proposals.multivariate import MultivariateNormal
from jaxsamp.proposals.truncation import families

_WORTH_A_TRIAL = math.log(1.5)  # times fewer boxes, if the target were normal. Turned bounds cost more each.
_TRIAL_SHARE = np.float32(1 / 16)  # of an envelope's boxes


def must_whiten(kernel: ExactKernel) -> bool:
    return any(type(q) is MultivariateNormal for q in families(kernel.proposal))


def can_turn(kernel: ExactKernel) -> bool:
    return all(map(is_normal, families(kernel.proposal))) and 1 < kernel._size <= MAX_DIMENSION


def choose_axes(kernel: ExactKernel, backend: Backend) -> Axes | None:
    """The target's own axes if a small envelope along them has less mass; else the proposal's, or None.

    The fit alone cannot tell: it knows nothing of other modes, of walls, or of what the bounds make of the code.
    Under a trace there is nothing to measure.
    """
    if not (must_whiten(kernel) or can_turn(kernel)):
        return None
    plain = Axes(kernel.proposal, backend)
    if backend is NUMPY and can_turn(kernel):
        try:
            turned, fit = fit_laplace(kernel, backend)
        except (NotImplementedError, ValueError):  # bounds need no gradient, and the target may have none
            fit = None
        if (
            fit
            and fit.log_obliqueness > _WORTH_A_TRIAL
            and _log_mass(kernel, turned) < _log_mass(kernel, plain)
        ):
            return turned
    return plain if must_whiten(kernel) else None


def _log_mass(kernel: ExactKernel, axes: Axes) -> float:
    envelope = build_envelope(kernel._replace(axes=axes), _TRIAL_SHARE)
    return math.inf if int(envelope._status) else float(envelope.log_mass)
