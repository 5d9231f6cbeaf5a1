"""Kernels made of other kernels."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core import tracing
from jaxsamp.core.adaptation import Adaptation, Nested
from jaxsamp.core.kernel import Foreign, Kernel, State, as_kernel
from jaxsamp.core.noise import Noise
from jaxsamp.core.report import Report, Totals
from jaxsamp.core.tree import PyTree, is_traced
from jaxsamp.jumps.base import conform
from jaxsamp.mcmc.sweep import Sweep, Update


class _Member(Update):
    """A whole kernel. Its state is rebuilt at each turn, reusing the log density only if `is_shared`."""

    static = ("is_shared",)

    def __init__(self, kernel: Kernel, is_shared: bool) -> None:
        self.kernel, self.is_shared = kernel, is_shared

    def _enter(self, key: Array | None, state: State) -> Any:
        return self.kernel.adopt(state) if self.is_shared else self.kernel.init(state.position, key)

    def noise(self, state: State) -> PyTree:
        if isinstance(self.kernel, Foreign):
            return Noise("key"), Noise("key")
        own = jax.eval_shape(lambda state: self._enter(jax.random.key(0), state), state)
        return None if self.is_shared else Noise("key"), self.kernel.noise(own)

    def apply(self, target: Any, noise: PyTree, position: PyTree, logdensity: Any) -> tuple[PyTree, Any, Any]:
        state, info = self.kernel.transition(noise[1], self._enter(noise[0], State(position, logdensity)))
        return conform(state.position, position, "A kernel"), state.logdensity, info

    def adaptation(self) -> Adaptation | None:
        inner = self.kernel.adaptation()
        return inner and Nested(self, "kernel", inner)

    def own_state(self, target: Any, state: State) -> Any:
        return self._enter(jax.random.key(0), state)

    def report(self, states: State, totals: Totals) -> Report:
        return self.kernel.report(states, totals)


class Combination(Sweep):
    _updates: tuple[_Member, ...]

    @property
    def kernels(self) -> tuple[Kernel, ...]:
        """The members, as given or tuned."""
        return tuple(member.kernel for member in self._updates)

    def init(self, position: PyTree, rng_key: Array | None = None) -> State:
        key = jax.random.key(0) if rng_key is None else rng_key
        first, *_ = [kernel.init(position, key) for kernel in self.kernels]
        return State(first.position, first.logdensity)

    def report(self, states: State, totals: Totals) -> Report:
        report = super().report(states, totals)
        # A kernel that moves only some names may rightly leave out the terms that do not involve them.
        whole = [index for index, own in report.blocks.items() if not own.fixed]
        return report._replace(warnings=self._mismatches(whole, states.position))

    def _mismatches(self, whole: list[int], positions: PyTree) -> list[str]:
        """Functions for one target differ by the same constant at every chain."""
        doubts: list[str] = []
        if self.logdensity is not None or len(whole) < 2:
            return doubts
        first, *others = jax.device_get(_logdensities([self.kernels[i] for i in whole], positions))
        for index, other in zip(whole[1:], others, strict=True):
            is_finite = np.isfinite(first) & np.isfinite(other)
            a, b = first[is_finite], other[is_finite]
            if len(a) and np.ptp(a - b) > 0.05 + 64 * max(np.spacing(np.abs(x).max()) for x in (a, b)):
                doubts.append(
                    f"Kernels {whole[0]} and {index} have different targets: the gap between their log densities "
                    f"varies by {np.ptp(a - b):.2g} over the chains, so the draws may follow neither. Give every "
                    "kernel of js.cycle or js.mix the same log density."
                )
        return doubts


@tracing.jit
def _logdensities(kernels: list[Kernel], positions: PyTree) -> list[Array]:
    at = lambda position: [kernel.init(position, jax.random.key(0)).logdensity for kernel in kernels]
    return jax.vmap(at)(positions)


def _same_function(a: Any, b: Any) -> bool:
    identity = lambda function: (jax.tree.structure(function), [*map(id, jax.tree.leaves(function))])
    return identity(a) == identity(b)


def _combine(kernels: Sequence[Any], scan: str, weights: Any = None) -> Kernel:
    if not kernels:
        raise ValueError("kernels must hold at least one kernel.")
    members = [as_kernel(kernel, f"kernels[{i}]") for i, kernel in enumerate(kernels)]
    # Two functions for one target may differ by a constant, so only the very same one shares its values.
    targets = [getattr(kernel, "logdensity", None) for kernel in members]
    is_shared = all(target is not None and _same_function(target, targets[0]) for target in targets)
    updates: dict[Any, Update] = {i: _Member(kernel, is_shared) for i, kernel in enumerate(members)}
    return Combination(targets[0] if is_shared else None, updates, scan, weights)


def cycle(*kernels: Any) -> Kernel:
    """A kernel that runs each of `kernels` once, in order.

    They must have one target, and may be ours or BlackJAX's. Each of ours adapts in warm-up as it would
    alone, and reads back from `.kernels`. Given the very same log density function, they share its values.

    >>> f = lambda x: -x**2 / 2
    >>> near, far = js.jumps.RandomWalk(0.5), js.jumps.Independent(js.proposals.Cauchy(0.0, 5.0))
    >>> kernel = js.cycle(js.metropolis_hastings(f, near), js.metropolis_hastings(f, far))

    Reference: Tierney (1994), Markov chains for exploring posterior distributions.
    """
    if len(kernels) == 1 and type(kernels[0]) in (list, tuple):
        raise TypeError("cycle takes its kernels as separate arguments: write js.cycle(*kernels).")
    return _combine(kernels, "systematic")


def mix(kernels: Sequence[Any], weights: Any = None) -> Kernel:
    """A kernel that runs one of `kernels`, chosen at random in proportion to `weights` (default: equal).

    Otherwise it is like `cycle`. Chains choose independently, so many chains together compute every member
    at each step; `cycle` puts that work to use.

    >>> f = lambda x: -x**2 / 2
    >>> kernel = js.mix([js.metropolis_hastings(f), js.metropolis_hastings(f, js.jumps.Langevin())], [3, 1])
    """
    if not isinstance(kernels, list | tuple) or hasattr(kernels, "step"):
        raise TypeError("kernels must be a list: write js.mix([first, second], weights).")
    if weights is not None:
        weights = jnp.asarray(weights, float) if is_traced(weights) else np.asarray(weights, float)
        if weights.shape != (len(kernels),):
            raise ValueError(f"weights must hold one number per kernel, but has shape {weights.shape}.")
        if not is_traced(weights) and not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
            raise ValueError(f"weights must be finite, not negative and not all zero, but got {weights}.")
    return _combine(kernels, "random", weights)
