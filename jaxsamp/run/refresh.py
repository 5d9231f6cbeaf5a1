"""A chain's state caches the log density and its gradient. Those must follow a change in the model."""

import uuid
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsamp.core.kernel import Kernel
from jaxsamp.core.tree import is_traced, select
from jaxsamp.run import engine

# Fingerprints from two processes cannot be compared.
_PROCESS = np.frombuffer(uuid.uuid4().bytes, np.uint8)
UNKNOWN = np.zeros(len(_PROCESS) + 32, np.uint8)


def stamp(kernel: Kernel, state: Any, version: Any = None) -> np.ndarray:
    """Bytes that change when anything that `kernel.init` reads does, or `UNKNOWN`."""
    like = jax.tree.map(lambda leaf: np.zeros((1, *leaf.shape[1:]), leaf.dtype), state.position)
    found = engine.restart.fingerprint(kernel, like, version=version)
    return UNKNOWN if found is None else np.append(_PROCESS, np.frombuffer(found, np.uint8))


def tolerance(dtype: Any) -> float:
    """How far two compilations of one log density may differ, both relatively and absolutely."""
    return float(np.finfo(dtype).eps) ** 0.7


def refreshed(kernel: Kernel, state: Any, then: Any) -> tuple[Any, Any]:
    """The chains' state under the model as it is now, and whether that is another than at the stamp `then`."""
    now = UNKNOWN if is_traced(then, state) else stamp(kernel, state)
    is_comparable = now is not UNKNOWN and np.array_equal(np.asarray(then)[: len(_PROCESS)], _PROCESS)
    if is_comparable and np.array_equal(then, now):
        return state, False
    fresh = engine.restart(kernel, state.position)
    if is_comparable:
        return fresh, True
    # Keep the old values unless they are wrong, since the new ones may differ in their last bits.
    limit = tolerance(fresh.logdensity.dtype)
    has_changed = ~jnp.allclose(state.logdensity, fresh.logdensity, limit, limit)
    return select(has_changed, fresh, state), has_changed
