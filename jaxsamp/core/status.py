"""Status codes for traced code, and the error and warning that they become when code runs eagerly."""

import enum
import inspect
import os
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core.functions import recording


class SamplingError(RuntimeError):
    """The result would be wrong. The message gives the cause and the remedy."""


class SamplingWarning(UserWarning):
    """The result may be poor. The message gives the cause and the remedy."""


class Status(enum.IntEnum):
    """What happened in a step. Arrays hold these as int32; of two codes, the larger is the worse.

    >>> js.Status(4).name, js.Status(4).is_error
    ('BUDGET_EXHAUSTED', True)
    """

    OK = 0
    NAN_PROPOSAL = 1
    DIVERGENCE = 2
    NOT_CONVERGED = 3
    BUDGET_EXHAUSTED = 4
    NO_WEIGHT = 5
    NO_FINITE_BOUND = 6
    BOUND_VIOLATED = 7
    NAN_DENSITY = 8
    INFINITE_DENSITY = 9
    INVALID_STATE = 10
    INVALID_DRAW = 11
    INVALID_PARAMETER = 12

    @property
    def is_error(self) -> bool:
        """True if the result is wrong, False if it is right or merely suspect."""
        return self >= Status.BUDGET_EXHAUSTED

    @property
    def message(self) -> str:
        """The cause and the remedy, in words."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "Nothing went wrong.",
    Status.NAN_PROPOSAL: (
        "A proposal had a NaN log density, gradient or Hastings term, and was rejected. That is harmless if "
        "NaN only occurs outside the support (return -jnp.inf there to say so); otherwise fix the function."
    ),
    Status.DIVERGENCE: (
        "A Hamiltonian trajectory diverged, so part of the target may be out of reach. Lower the step size, or "
        "reparameterise the model."
    ),
    Status.NOT_CONVERGED: "The search had not settled when it stopped. Allow more steps, or start nearer.",
    Status.BUDGET_EXHAUSTED: (
        "The budget ran out before an exact draw was found. Raise max_evaluations, tighten the bound, or use "
        "a proposal that is closer to the target."
    ),
    Status.NO_WEIGHT: (
        "No candidate had a positive density. Widen the proposal, or add candidates, to reach the support."
    ),
    Status.NO_FINITE_BOUND: (
        "No finite bound on the ratio of target to proposal was found. Use a proposal with heavier tails, or "
        "give a bound."
    ),
    Status.BOUND_VIOLATED: "The ratio of target to proposal exceeded its bound. Raise the bound.",
    Status.NAN_DENSITY: "The log density was NaN. Return -jnp.inf outside the support.",
    Status.INFINITE_DENSITY: (
        "The log density was +inf. Look for an overflow or a division by zero, and transform away any pole."
    ),
    Status.INVALID_STATE: (
        "The chain is at a point where the log density or its gradient is not finite. Start inside the "
        "support."
    ),
    Status.INVALID_DRAW: (
        "An update gave a value that is not finite, or one where the joint log density is not. Test the "
        "conditionals with js.check_conditionals."
    ),
    Status.INVALID_PARAMETER: (
        "A parameter is out of range. Scales and rates must be positive, and covariances positive definite."
    ),
}


def flag(condition: Any, status: Status) -> Array:
    """`status` where `condition` holds, else OK. Combine flags with `jnp.maximum`."""
    xp: Any = np if isinstance(condition, np.ndarray) else jnp
    return xp.where(condition, np.int32(status.value), np.int32(0))


def warn(message: str) -> None:
    """Issue a `SamplingWarning` that points at the caller's own line."""
    if (active := recording.get()) is not None:
        active.warnings.append(message)  # Each call that reuses the traced code issues it.
        return
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SamplingWarning, stacklevel=level)
