"""Short chains of `infer`'s kernel, stepped from NumPy.

With a good proposal a few hundred steps are enough, and they are over long before a sampling loop has compiled.
"""

from typing import Any

import jax
import numpy as np

from jaxsamp.core.kernel import Kernel, State
from jaxsamp.core.tree import unravel
from jaxsamp.jumps import RandomWalk
from jaxsamp.mcmc.accept import accept
from jaxsamp.run.engine import Chains
from jaxsamp.run.store import as_result
from jaxsamp.run.tally import Tally
from jaxsamp.run.trace import Sequel, Trace
from jaxsamp.workflow.approximation import cholesky
from jaxsamp.workflow.cover import Cover, Pool
from jaxsamp.workflow.host import HostDensity

_WARMUP = 40


class QuickChains:
    """Each step is an independence jump from `cover`, and then a random walk shaped like its heaviest part."""

    def __init__(
        self, rng: np.random.Generator, target: HostDensity, cover: Cover, starts: np.ndarray
    ) -> None:
        self.rng, self.target, self.cover = rng, target, cover
        self.points, self.values = starts, target.values(starts)
        dimension = starts.shape[1]
        self.factor, self.scale = cholesky(cover.bases[cover.weights.argmax()]), 2.38 / dimension**0.5
        self.draws: list[tuple[np.ndarray, np.ndarray]] = []
        self.log_weights: list[np.ndarray] = []
        for _ in range(4):
            rate = self._walk(_WARMUP // 4)[:, 1].mean() / (_WARMUP // 4)
            self.scale *= float(np.exp(3 * (rate - RandomWalk()._target_rate(dimension))))
        self.draws, self.rates = [], np.zeros((len(starts), 2))

    def _move(self, points: np.ndarray, values: np.ndarray, log_hastings: Any) -> Any:
        log_u = -self.rng.standard_exponential(len(points))
        self.values, info = accept(log_u, self.values, values, log_hastings)
        self.points = np.where(info.is_accepted[:, None], points, self.points)
        return info.acceptance_rate

    def _walk(self, num_steps: int) -> np.ndarray:
        shape = (num_steps, *self.points.shape)
        pool = Pool.draw(self.rng, self.target, self.cover, num_steps * len(self.points))
        self.log_weights.append(pool.log_weights)
        candidates = zip(
            pool.points.reshape(shape),
            pool.values.reshape(shape[:2]),
            self.cover.log_prob(pool.points).reshape(shape[:2]),
            self.rng.standard_normal(shape) @ (self.scale * self.factor.T),
            strict=True,
        )
        rates, log_prob = np.zeros((len(self.points), 2)), self.cover.log_prob
        for points, values, log_q, shifts in candidates:
            rates[:, 0] += self._move(points, values, log_prob(self.points) - log_q)
            points = self.target.rounded(self.points + shifts)
            rates[:, 1] += self._move(points, self.target.values(points), 0.0)
            self.draws.append((self.points, self.values))
        return rates

    def extend(self, num_steps: int) -> None:
        self.rates += self._walk(num_steps)

    @property
    def jump(self) -> RandomWalk:
        return RandomWalk(self.scale)._replace(_factor=self.factor.astype(self.target.dtype))

    def trace(self, kernel: Kernel) -> Trace:
        """The draws so far, as if `js.sample` had run `kernel`."""
        points, values = (np.stack(parts, axis=1) for parts in zip(*self.draws, strict=True))
        draws = unravel(points, self.target.like), values.astype(self.target.value_dtype)
        state = State(*jax.tree.map(lambda leaf: as_result(leaf[:, -1].copy()), draws))
        chains = Chains(state, Tally.of_rates(((0,), (1,)), self.rates, len(self.draws)), None)
        seed = self.rng.integers(2**32, size=2, dtype=np.uint32)
        sequel = Sequel(None, seed, np.zeros(2, np.uint32), None, 1, None)
        return Trace(jax.tree.map(as_result, draws), chains, kernel, len(self.draws), sequel)
