"""A test that a sampler draws from a density that is known only up to a constant.

Metropolis steps on the density leave right draws as they were, in law, and a draw and the point that it walks
to are then exchangeable. So the changes Δ of any statistic are symmetric about 0, and by Hoeffding's inequality
ΣΔ / √ΣΔ² passes z with probability below 2 exp(-z² / 2), whatever the tails. Wrong draws drift.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsamp.core.kernel import State
from jaxsamp.core.tree import PyTree
from jaxsamp.mcmc.acceptance import accept

_NUM_STEPS = 40
_FALSE_ALARMS = 1e-6
_accept = jax.jit(accept)


class _Mover:
    """Symmetric moves of one leaf, by differences between the draws of a pilot sample.

    Those suit any scale and correlation, and keep linear constraints, as on a simplex or a symmetric matrix.
    A discrete leaf moves a few entries at a time, among the values that the pilot shows, since densities
    seldom say that a label such as -1 is impossible.
    """

    def __init__(self, rng: np.random.Generator, pilot: np.ndarray, current: np.ndarray) -> None:
        self.rng, self.pilot = rng, pilot
        self.levels = np.union1d(pilot, current)
        self.is_stuck = (pilot == pilot[0]).all()
        is_coarse = len(self.levels) < len(pilot) / 50 and not self.is_stuck
        self.is_discrete = is_coarse or bool(
            np.all(self.levels % 1 == 0 if pilot.dtype.kind == "f" else True)
        )
        totals = pilot.sum(-1)
        self.keeps_totals = pilot.ndim > 1 and not self.is_stuck and bool((totals == totals[0]).all())

    def _log_uniform(self, low: float, high: float, like: np.ndarray) -> np.ndarray:
        shape = (len(like),) + (1,) * (like.ndim - 1)
        return np.exp(self.rng.uniform(math.log(low), math.log(high), shape))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        a, b = self.pilot[self.rng.integers(len(self.pilot), size=(2, len(x)))]
        count = x[0].size
        if not self.is_discrete:
            steps = self._log_uniform(0.2, 3, x) * (a - b) / count**0.5
            if self.is_stuck:
                steps = self._log_uniform(1e-5, 1, x) * self.pilot[0] * self.rng.standard_normal(x.shape)
            return (x + steps).astype(x.dtype)

        last = len(self.levels) - 1
        here, a, b = (np.minimum(np.searchsorted(self.levels, v), last) for v in (x, a, b))
        there = here + np.where(self.rng.random(x.shape) < 0.8, a - b, self.rng.integers(-1, 2, x.shape))
        is_chosen = self.rng.random(x.shape) < self._log_uniform(1 / count, min(1, 30 / count), x)
        is_allowed = is_chosen & (self.levels[here] == x) & (there >= 0) & (there <= last)
        y = np.where(is_allowed, self.levels[np.clip(there, 0, last)], x)
        return np.where((y.sum(-1) == x.sum(-1))[..., None], y, x) if self.keeps_totals else y


def _drift(changes: np.ndarray) -> np.ndarray:
    return np.nan_to_num(changes.sum(0) / np.sqrt(np.square(changes).sum(0)))


def disagreement(
    rng: np.random.Generator,
    logdensities: Callable[[PyTree], Any],
    pilot: PyTree,
    draws: PyTree,
    current: PyTree,
) -> str | None:
    """How `draws` differ from the density, if they do. `pilot` holds other draws, and `current` one value."""
    leaves, structure = jax.tree.flatten(draws)
    pilots = jax.tree.leaves(pilot)
    movers = [_Mover(rng, *pair) for pair in zip(pilots, jax.tree.leaves(current), strict=True)]
    evaluate: Any = lambda leaves: np.asarray(logdensities(jax.tree.unflatten(structure, leaves)))
    per_draw = lambda flags, leaf: flags.reshape((-1,) + (1,) * (leaf.ndim - 1))

    walked, values = leaves, (first := evaluate(leaves))
    for _ in range(_NUM_STEPS):
        # Every step has the same kernel, which makes the whole walk reversible: one leaf moves, or all do.
        turn = rng.integers(len(leaves) + 1, size=len(first))
        proposed = [
            np.where(per_draw((turn == i) | (turn == len(leaves)), x), move(x), x)
            for i, (move, x) in enumerate(zip(movers, walked, strict=True))
        ]
        log_u = -rng.standard_exponential(len(first))
        (walked, values), _ = jax.device_get(
            _accept(log_u, State(walked, values), State(proposed, evaluate(proposed)))
        )

    flat = lambda leaves: np.concatenate([x.reshape(len(x), -1) for x in leaves], axis=1, dtype=np.float64)
    low, centre, high = np.quantile(flat(pilots), [0.1, 0.5, 0.9], axis=0)
    spread = np.where(high > low, high - low, 1)
    before, after = (np.arcsinh(2 * (flat(x) - centre) / spread) for x in (leaves, walked))
    shifts, widenings = after - before, np.abs(after) - np.abs(before)
    both = lambda changes: np.column_stack([changes, changes.sum(1)])
    findings = {
        ("too low", "too high"): _drift(both(shifts)),
        ("too narrow", "too wide"): _drift(both(widenings)),
        ("of too high a density", "of too low a density"): _drift(np.arcsinh(first - values)[:, None]),
    }
    limit = math.sqrt(2 * math.log(2 * sum(map(len, findings.values())) / _FALSE_ALARMS))
    seen = [
        f"{words[int(z < 0)]} ({abs(z):.0f} standard errors)"
        for words, scores in findings.items()
        if abs(z := scores[np.abs(scores).argmax()]) > limit
    ]
    return " and ".join(seen) or None
