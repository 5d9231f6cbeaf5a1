"""A mixture of normals, fitted to particles by expectation-maximisation.

Any leading axes hold separate mixtures. Points are the columns of a (coordinate, point) array.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsamp.core.tree import namespace, product
from jaxsamp.tempering.bookkeeping import normalise, repeat

# A jump's cost grows as components × dimension, so that is limited too.
_MAX_COMPONENTS, _MAX_NUMBERS = 32, 256
# With this many points for each dimension, the noise in a component's covariance costs it about half a nat.
_POINTS_PER_DIMENSION = 12
# Few are needed, since one of the two starts is the last stage's fit.
_NUM_ITERATIONS = 3
# The width of a seed, in standard deviations of all the points: so narrow that each point joins the nearest.
_SEED_WIDTH = 0.03
# This share of the weight goes to all components alike, so that a small mode can fill as fast as its mass grows.
_EVEN_SHARE = 0.1


def resolution(centres: Any) -> Any:
    """The least width. Draws from anything narrower would be rounded, and no longer have its density."""
    info = np.finfo(centres.dtype)
    return 4 * info.eps * abs(centres) + info.tiny**0.4


class Mixture(NamedTuple):
    """`factors` are square roots of the covariances. A height is a weight over the determinant of a factor."""

    weights: Any
    log_heights: Any
    means: Any
    factors: Any
    inverses: Any

    @classmethod
    def diagonal(cls, weight: float, means: Any, scales: Any) -> "Mixture":
        xp = namespace(means, scales)
        scales, eye = xp.maximum(scales, resolution(means)), np.eye(means.shape[-1], dtype=means.dtype)
        weights = xp.full(scales.shape[:-1], weight, means.dtype)
        log_heights = xp.log(weights) - xp.log(scales).sum(-1)
        means = xp.broadcast_to(means, scales.shape)
        return cls(weights, log_heights, means, eye * scales[..., None], eye / scales[..., None])

    def whiten(self, points: Any) -> tuple[Any, Any]:
        """The points in each component's standard units, and their squared lengths."""
        z = product(self.inverses, points[..., None, :, :] - self.means[..., None])
        return z, (z * z).sum(-2)

    def colour(self, z: Any) -> Any:
        """The points that have the standard units `z`, in each component."""
        return self.means[..., None] + product(self.factors, z[..., None, :, :])


def num_components(num_points: int, dimension: int) -> int:
    """As many as the points can support, which may be none."""
    count = num_points // (_POINTS_PER_DIMENSION * dimension)
    return count and max(2, min(count, _MAX_COMPONENTS, _MAX_NUMBERS // dimension))


def _seed(points: Any, scales: Any, waits: Any, count: int) -> Mixture:
    """k-means++ (Arthur and Vassilvitskii 2007): each seed is drawn by its squared distance from the others."""
    xp = namespace(points, waits)

    def add(index: Any, loop: tuple[Any, Any]) -> tuple[Any, Any]:
        nearest, means = loop
        seed = xp.take_along_axis(points, (nearest / waits).argmax(-1)[..., None, None], -1)
        distances = xp.square((points - seed) / scales[..., None]).sum(-2)
        return xp.minimum(nearest, distances), xp.where(np.arange(count)[:, None] == index, seed.mT, means)

    means = xp.zeros((*scales.shape[:-1], count, scales.shape[-1]), points.dtype)
    _, means = repeat(count, add, (xp.full_like(points[..., 0, :], 1e10), means))
    return Mixture.diagonal(1 / count, means, _SEED_WIDTH * scales[..., None, :])


def _maximise(old: Mixture, points: Any, shares: Any) -> Mixture:
    """The mixture for these (component, point) shares. Small components lean on the pooled covariance."""
    xp, (dimension, num_points) = namespace(shares), points.shape[-2:]
    diagonal = lambda matrices: xp.diagonal(matrices, axis1=-2, axis2=-1)
    counts = shares.sum(-1, keepdims=True) + 1e-3
    means = (product(shares, points.mT) + 1e-3 * old.means) / counts
    offsets = points[..., None, :, :] - means[..., None]
    scatter = product(offsets * shares[..., None, :], offsets.mT)
    pooled, floor = scatter.sum(-3, keepdims=True) / num_points, xp.square(resolution(means))

    # The prior has the pooled shape, shrunk to fit inside the component, and the weight of 2d points. It is not
    # shrunk for a few points, which may be copies of one particle.
    prior = (diagonal(scatter) / counts / (diagonal(pooled) + floor)).min(-1, keepdims=True) + xp.exp(
        -counts / 4
    )
    covariances = (scatter + 2 * dimension * prior[..., None] * pooled) / (counts + 2 * dimension)[..., None]

    # Symmetric roots of the correlations give like components like axes, and cannot fail as Cholesky's can.
    scales = xp.sqrt(xp.nan_to_num(diagonal(covariances) + floor))
    values, axes = xp.linalg.eigh(xp.nan_to_num(covariances / scales[..., None] / scales[..., None, :]))
    least = xp.maximum(floor / scales**2, 2 * dimension * np.finfo(points.dtype).eps).max(-1, keepdims=True)
    roots = xp.sqrt(xp.maximum(values, least))
    factors = scales[..., None] * product(axes * roots[..., None, :], axes.mT)
    inverses = product(axes / roots[..., None, :], axes.mT) / scales[..., None, :]
    weights = (1 - _EVEN_SHARE) * counts[..., 0] / num_points + _EVEN_SHARE / counts.shape[-2]
    return Mixture(weights, xp.log(weights) - xp.log(scales * roots).sum(-1), means, factors, inverses)


def fit(previous: Mixture, points: Any, scales: Any, waits: Any) -> Mixture:
    """The better of two fits: from the `previous` mixture, and from new seeds, which exponential `waits` pick.

    The first follows modes that part slowly in many dimensions, and the second finds many that part at once.
    """
    xp = namespace(previous, points)

    def iterate(_: Any, loop: tuple[Mixture, Any]) -> tuple[Mixture, Any]:
        shares, log_densities = normalise(loop[0].log_heights[..., None] - loop[0].whiten(points)[1] / 2, -2)
        return _maximise(loop[0], points, shares), log_densities.mean(-1)

    seeded = _seed(points, scales, waits, previous.weights.shape[-1])
    starts = jax.tree.map(lambda *pair: xp.stack(pair), previous, seeded)
    fits, scores = repeat(_NUM_ITERATIONS, iterate, (starts, starts.weights[..., 0]))
    better = lambda pair: xp.where((scores[0] > scores[1]).T, pair[0].T, pair[1].T).T
    return jax.tree.map(better, fits)
