"""A Student-t mixture in NumPy, and its refinement on weighted draws."""

import math
from typing import NamedTuple

import numpy as np

from jaxsamp.core.status import SamplingError
from jaxsamp.diagnostics.psis import pareto_k
from jaxsamp.workflow.host import HostDensity

_DFS = (1.0, 2.0, 3.0, 4.5, 7.0, 12.0, 20.0, 35.0, 60.0)
_INFLATIONS = (1.0, 1.05, 1.12, 1.25, 1.5)


def log_sum_exp(values: np.ndarray) -> np.ndarray:
    """Over the first axis."""
    return np.logaddexp.reduce(values, axis=0)


class Cover(NamedTuple):
    """Components of `weights` (K,), `locs` (K, d) and `bases` (K, d, d), each basis B with B Bᵀ = Σ."""

    df: float
    weights: np.ndarray
    locs: np.ndarray
    bases: np.ndarray

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        points = rng.standard_normal((count, self.locs.shape[1]))
        points /= np.sqrt(rng.chisquare(self.df, (count, 1)) / self.df)
        choice = rng.choice(len(self.weights), count, p=self.weights)
        for k, (loc, basis) in enumerate(zip(self.locs, self.bases, strict=True)):
            points[choice == k] = loc + points[choice == k] @ basis.T
        return points

    def whiten(self, points: np.ndarray) -> np.ndarray:
        """The points in each component's own basis, as (K, point, d)."""
        return (points - self.locs[:, None]) @ np.linalg.inv(self.bases).mT

    def log_terms(self, squares: np.ndarray) -> np.ndarray:
        """Each component's part of the density, from the squared lengths of `whiten`."""
        df, d = self.df, self.locs.shape[1]
        constant = math.lgamma((df + d) / 2) - math.lgamma(df / 2) - d / 2 * math.log(df * math.pi)
        heights = np.log(self.weights) - np.linalg.slogdet(self.bases)[1] + constant
        return heights[:, None] - (df + d) / 2 * np.log1p(squares / df)

    def log_prob(self, points: np.ndarray) -> np.ndarray:
        return log_sum_exp(self.log_terms(np.square(self.whiten(points)).sum(-1)))


class Pool(NamedTuple):
    """Draws from `cover`, with the target's log density at each and their log importance weights."""

    cover: Cover
    points: np.ndarray
    values: np.ndarray
    log_weights: np.ndarray

    @classmethod
    def draw(cls, rng: np.random.Generator, target: HostDensity, cover: Cover, count: int) -> "Pool":
        points = target.rounded(cover.sample(rng, count))
        values = target.values(points)
        log_weights = np.where(values > -np.inf, values - cover.log_prob(points), -np.inf)
        return cls(cover, points, values, log_weights)

    @property
    def efficiency(self) -> float:
        """The effective sample size as a share of the draws."""
        return _ess(normalized(self.log_weights)) / len(self.points) if self.values.max() > -np.inf else 0.0


def normalized(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def _ess(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / max(np.square(weights).sum(), 1e-300))


def _shrunk(change: np.ndarray, noise: float) -> np.ndarray:
    """James and Stein's estimate of a change whose error has the expected squared length `noise`."""
    return change * max(0.0, 1 - noise / max(np.square(change).sum(), 1e-300))


def _match_moments(cover: Cover, points: np.ndarray, weights: np.ndarray) -> Cover:
    """One EM step for a Student-t mixture on weighted points. A change within the noise is not made."""
    whitened, d = cover.whiten(points), points.shape[1]
    squares = np.square(whitened).sum(-1)
    terms = cover.log_terms(squares)
    shares = weights * np.exp(terms - log_sum_exp(terms))
    locs, bases = cover.locs.copy(), cover.bases.copy()
    for k, (z, share) in enumerate(zip(whitened, shares, strict=True)):
        if (ess := _ess(share)) < d + 5:
            continue
        pull = share / (cover.df + squares[k])
        pull /= pull.sum()
        mean = pull @ z
        scatter = (z - mean).T * pull @ (z - mean)
        size = np.trace(scatter) / d
        shape = np.eye(d) + _shrunk(scatter / size - np.eye(d), (d + 2) * (d - 1) / ess)
        values, axes = np.linalg.eigh(size * shape)
        locs[k] += bases[k] @ _shrunk(mean, size * d / ess)
        bases[k] = bases[k] @ axes * np.sqrt(np.maximum(values, 1e-4))
    # A light mode is proposed more often than its mass says, so that its mass is measured well.
    masses = np.maximum(shares.sum(1), 0.1 / len(shares))
    return Cover(cover.df, masses / masses.sum(), locs, bases)


def _fit_tails(cover: Cover, pool: Pool, weights: np.ndarray) -> Cover:
    """The degrees of freedom and the inflation that give the weights the least variance."""
    kept = weights > 0
    squares, d = np.square(cover.whiten(pool.points[kept])).sum(-1), pool.points.shape[1]
    numerators = np.log(weights[kept]) + pool.values[kept]

    def log_variance(df: float, inflation: float) -> float:
        log_q = log_sum_exp(cover._replace(df=df).log_terms(squares / inflation**2)) - d * math.log(inflation)
        return float(np.log(np.exp((terms := numerators - log_q) - terms.max()).sum()) + terms.max())

    # Draws seldom reach the tails, so they flatter light ones. Hence the cap.
    options = [(df, inflation) for df in _DFS if df <= max(7, d) for inflation in _INFLATIONS]
    df, inflation = min(options, key=lambda option: log_variance(*option))
    return cover._replace(df=df, bases=cover.bases * inflation)


def _improved(pool: Pool) -> Cover:
    # When a few draws hold all the weight, aim part of the way: at a power of the weights.
    least, power = min(len(pool.points) / 8, 10 + 5 * pool.points.shape[1]), 1.0
    while _ess(weights := normalized(power * pool.log_weights)) < least and power > 1e-12:
        power *= 0.7
    cover = pool.cover
    for _ in range(2):
        cover = _match_moments(cover, pool.points, weights)
    return _fit_tails(cover, pool, weights) if power == 1 else cover


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(values, 1e-14 * values[-1]) ** power @ axes.T


def from_draws(target: HostDensity, points: np.ndarray, df: float) -> Cover | None:
    """One component on the draws of Markov chains, or None if they show no spread.

    Its matrix solves Σ cov(gradients) Σ = cov(points). For a Gaussian target that is exact even before the chains
    have mixed, where cov(points) alone would need many effective draws for each dimension.
    """
    gradients = np.array([target.value_and_gradient(point)[1] for point in points])
    sds = np.array([points.std(0), gradients.std(0)])
    if not np.all((sds > 0) & (sds < np.inf)):
        return None
    units = np.sqrt(sds[0] / sds[1])
    spread, steepness = (np.atleast_2d(np.cov(x.T)) for x in (points / units, gradients * units))
    root = _power(steepness, 0.5)
    basis = units[:, None] * _power(steepness, -0.5) @ _power(root @ spread @ root, 0.25)
    return Cover(df, np.ones(1), points.mean(0)[None], basis[None])


def refine(rng: np.random.Generator, target: HostDensity, cover: Cover) -> Pool:
    """Fit the cover to its own weighted draws, until that stops helping. It gives the best pool seen."""
    count = min(32768, max(2048, 64 * len(target.origin)))
    pool = Pool.draw(rng, target, cover, count)
    if not pool.efficiency:
        raise SamplingError(
            "The log density was -inf or NaN at every point drawn around the mode. Move bounded parameters to an "
            "unbounded scale."
        )
    best, since_gain = pool, 0
    for index in range(min(10, max(2, 2**16 // count))):
        pool = Pool.draw(rng, target, _improved(pool), count)
        since_gain = 0 if pool.efficiency > 1.15 * best.efficiency else since_gain + 1
        # A later cover has learnt from more draws, and one bad weight says little, so it wins a close call.
        if pool.efficiency > (0.7 if index else 0.3) * best.efficiency:
            best = pool
        is_good = best.efficiency > 0.5 and pareto_k(best.log_weights) < 0.5
        if is_good or since_gain >= 3 or not pool.efficiency:
            break
    return best
