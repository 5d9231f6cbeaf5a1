"""Normal group means with an unknown spread, whose posterior is known by quadrature."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm


class Groups:
    """A position is the log of the spread, which is half-Cauchy, and then one effect for each group."""

    def __init__(self, count, spread):
        self.y = np.random.default_rng(count).normal(size=count)
        self.y *= np.sqrt((1 + spread**2) / np.mean(self.y**2))
        self.grid = np.linspace(-20, 6, 20_001)
        variances = 1 + np.exp(2 * self.grid)
        weights = np.exp(self.grid - self.y @ self.y / variances / 2) * variances ** (-1 - count / 2)
        self.weights = weights / weights.sum()
        self.mean = self.weights @ self.grid
        self.variance = self.weights @ (self.grid - self.mean) ** 2

    def _all_but_the_effects_prior(self, log_spread, effects):
        return log_spread - jnp.logaddexp(0, 2 * log_spread) + norm.logpdf(self.y, effects).sum()

    def centred(self, x):
        return self._all_but_the_effects_prior(x[0], x[1:]) + norm.logpdf(x[1:], 0, jnp.exp(x[0])).sum()

    def non_centred(self, x):
        return self._all_but_the_effects_prior(x[0], jnp.exp(x[0]) * x[1:]) + norm.logpdf(x[1:]).sum()

    def draw_centred(self, count, least=-np.inf):
        """Exact draws, given that the log of the spread exceeds `least`."""
        rng, weights = np.random.default_rng(0), self.weights * (self.grid > least)
        log_spreads = rng.choice(self.grid, (count, 1), p=weights / weights.sum())
        shares = 1 / (1 + np.exp(-2 * log_spreads))
        return np.hstack([log_spreads, rng.normal(shares * self.y, np.sqrt(shares))])
