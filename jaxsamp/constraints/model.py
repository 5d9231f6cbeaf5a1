"""A model on the free scale."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.constraints.reparameterization import Reparameterization
from jaxsamp.core.black_box import BlackBox
from jaxsamp.core.checks import evaluate
from jaxsamp.core.tree import LogDensity, PyTree, as_arrays, as_function, is_traced


class Model(NamedTuple):
    """A `logdensity` on the unconstrained scale, a `position` there, and the map back, `constrain`."""

    logdensity: LogDensity
    position: PyTree
    constrain: Callable[[PyTree], PyTree]


def _free_logdensity(logdensity: LogDensity, constrain: Reparameterization, free: PyTree) -> Array:
    position, log_jacobian = constrain.with_log_jacobian(as_arrays(free))
    value = evaluate(logdensity, position)
    return value + jnp.asarray(log_jacobian, value.dtype)


class _FreeBlackBox(BlackBox):
    """A black box on the free scale. The map runs on the host too, so that the whole of it is in float64."""

    def __init__(self, box: BlackBox, constrain: Reparameterization) -> None:
        super().__init__(box.function, box.vectorized, box.pool)
        self.box, self.constrain = box, constrain

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.box, self.constrain)

    def _evaluate(self, positions: PyTree) -> np.ndarray:
        positions, log_jacobian = self.constrain.with_log_jacobian(positions)
        before = self.box.num_calls
        values = self.box.batch(positions) + log_jacobian
        self.num_calls += self.box.num_calls - before
        return values


def unconstrain(logdensity: LogDensity, position: PyTree, constraints: PyTree) -> Model:
    """A log density with constrained parameters, as one on free numbers that any sampler here takes.

    The new log density includes the Jacobian, so it has the same integral as the old one over its constraints.

    Args:
        logdensity: A function of a position on your own scale.
        position: A start on that scale, strictly inside the constraints.
        constraints: Values from `js.constraints`, in the position's structure. What it leaves out is free. A dict
            may name the fields of a named tuple or a dataclass, and a branch's constraint holds for all its leaves.

    Returns:
        `.logdensity` and `.position` on the free scale, and `.constrain`, which maps back one position or a whole
        `trace.position`. Pass `record=model.constrain` to keep draws on your own scale.

    >>> model = js.unconstrain(lambda p: 2 * jnp.log(p["rate"]) - p["rate"], {"rate": 1.0},
    ...                        {"rate": js.constraints.Positive()})
    >>> kernel = js.metropolis_hastings(model.logdensity)
    >>> trace = js.sample(jax.random.key(0), kernel, model.position, record=model.constrain)
    >>> round(float(trace.mean["rate"]))
    3
    """
    constrain = Reparameterization(position, constraints)
    free: LogDensity
    if isinstance(logdensity, BlackBox) and not is_traced(constrain):
        free = _FreeBlackBox(logdensity, constrain)
    else:
        free = jax.tree_util.Partial(_free_logdensity, as_function(logdensity, "logdensity"), constrain)
    return Model(free, constrain.free(position), constrain)
