"""Finding a wide part of a target that has no mode of its own, such as the slab under a spike.

Every search runs past it and up the spike, and chains seldom leave the spike. But a few sds out the slab is all
there is, so the gradient and the Hessian there give its centre and its shape.
"""

import numpy as np

from jaxsamp.core.status import warn
from jaxsamp.workflow.cover import log_sum_exp
from jaxsamp.workflow.host import BATCH, HostDensity
from jaxsamp.workflow.modes import NEGLIGIBLE, Mode, whiten

_REACH = 8
_MAX_SHOULDERS = 15
_LEAST_SURPRISE = 3


def _surprise(modes: list[Mode], points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How far `values` exceed what normal approximations at the modes predict."""
    return values - log_sum_exp(np.array([mode.value - mode.squares(points) / 2 for mode in modes]))


def _shoulder(
    rng: np.random.Generator, target: HostDensity, modes: list[Mode], probe: np.ndarray, basis: np.ndarray
) -> Mode | None:
    """The Gaussian that has the target's slope and curvature at `probe`, if it holds mass that `modes` miss."""
    for _ in range(5):
        basis, signs = whiten(target, probe, basis, max_attempts=1)
        if signs is not None:
            break
        # The finite differences lengthen with the basis, and would reach back into the spike.
        probe = probe + basis @ rng.standard_normal(len(probe)) / 2
    if signs is None or np.any(signs < 0):
        return None
    centre = probe + basis @ (target.value_and_gradient(probe)[1] @ basis)
    noise = rng.standard_normal((BATCH, len(probe)))
    values = target.values(points := centre + noise @ basis.T)
    height = np.median(values + np.square(noise).sum(1) / 2)
    shoulder = Mode(centre, float(height), basis, np.linalg.inv(basis))
    is_new = np.median(_surprise(modes, points, values)) > _LEAST_SURPRISE
    return shoulder if is_new and shoulder.log_mass > modes[0].log_mass + NEGLIGIBLE else None


def _probes(rng: np.random.Generator, inner: Mode) -> np.ndarray:
    """Points far from a part. Half keep some coordinates at its centre, since each may have a spike of its own."""
    shifts = _REACH * rng.standard_normal((2 * BATCH, len(inner.point))) @ inner.basis.T
    shifts[BATCH:] *= rng.integers(2, size=shifts[BATCH:].shape)
    return inner.point + shifts


def with_shoulders(rng: np.random.Generator, target: HostDensity, modes: list[Mode]) -> list[Mode]:
    """`modes`, heaviest first, and then any wide parts found around them, or in turn around those."""
    found, pending = list(modes), modes[::-1]
    while pending:
        probes = _probes(rng, inner := pending.pop())
        values, patience = target.values(probes), 3 if len(inner.point) <= 20 else 1
        while patience and (surprises := _surprise(found, probes, values)).max() > _LEAST_SURPRISE:
            values[index := surprises.argmax()] = -np.inf
            if (shoulder := _shoulder(rng, target, found, probes[index], inner.basis)) is None:
                patience -= 1
            elif len(found) < 2 * len(modes) + _MAX_SHOULDERS:
                found.append(shoulder)
                pending.append(shoulder)
            else:
                warn(
                    f"The target has more than {_MAX_SHOULDERS} overlapping parts of very different widths, as a "
                    "spike-and-slab prior gives, and the chains may miss some. Sample the choice of part with "
                    "js.gibbs, or reparameterise."
                )
                return found
    return found
