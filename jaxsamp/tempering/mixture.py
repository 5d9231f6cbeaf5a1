"""A mixture of normals, fitted to particles by expectation-maximisation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MAX_COMPONENTS = 32
# With this many points for each dimension, the noise in a component's covariance costs it about half a nat.
_POINTS_PER_DIMENSION = 12
# Few are needed, since one of the two starts is the last stage's fit.
_NUM_ITERATIONS = 4
# The width of a seed, in standard deviations of all the points: so narrow that each point joins the nearest.
_SEED_WIDTH = 0.03


def _einsum(subscripts: str, *operands: Array) -> Array:
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


class Mixture(NamedTuple):
    """Components on the first axis. `factors` are Cholesky factors, and `inverses` their inverses."""

    log_weights: Array
    means: Array
    factors: Array
    inverses: Array

    @classmethod
    def diagonal(cls, log_weights: Array, means: Array, scales: Array) -> "Mixture":
        scales = jnp.maximum(scales, _resolution(means))[:, :, None]
        eye = jnp.eye(means.shape[1], dtype=means.dtype)[None]
        return cls(log_weights, means, eye * scales, eye / scales)

    def whiten(self, x: Array) -> tuple[Array, Array]:
        """`x` in each component's standard units, and the log of each weight × density, up to one constant."""
        z = _einsum("kij,kj->ki", self.inverses, x[None] - self.means)
        log_heights = self.log_weights + jnp.log(_diagonals(self.inverses)).sum(1)
        return z, log_heights - jnp.square(z).sum(1) / 2

    def colour(self, z: Array) -> Array:
        """The point that has the standard units `z`, for each component."""
        return self.means + _einsum("kij,j->ki", self.factors, z)


def _diagonals(matrices: Array) -> Array:
    return jnp.where(np.eye(matrices.shape[-1], dtype=bool)[None], matrices, 0).sum(-1)


def _resolution(means: Array) -> Array:
    """The least width. Draws from a narrower normal would be rounded, and no longer have its density."""
    info = jnp.finfo(means.dtype)
    return 4 * float(info.eps) * jnp.abs(means) + float(info.tiny) ** 0.4


def normalise(log_terms: Array) -> tuple[Array, Array]:
    """The terms as shares of their sum, and the log of that sum."""
    peak = jnp.maximum(log_terms.max(), jnp.finfo(log_terms.dtype).min)
    terms = jnp.exp(log_terms - peak)
    total = jnp.maximum(terms.sum(), 1)
    return terms / total, peak + jnp.log(total)


def blank(num_points: int, dimension: int, dtype: np.dtype) -> Mixture | None:
    """A mixture with as many components as the points can support, or None if they are too few for any."""
    count = min(num_points // (_POINTS_PER_DIMENSION * dimension), _MAX_COMPONENTS)
    if not count:
        return None
    means = jnp.zeros((max(count, 2), dimension), dtype)
    return Mixture.diagonal(means[:, 0], means, means + 1)


def _seed(points: Array, scales: Array, uniforms: Array, count: int) -> Mixture:
    """k-means++ (Arthur and Vassilvitskii 2007): each seed is drawn by its squared distance from the others."""
    waits = -jnp.log(uniforms)

    def add(nearest: Array, _: None) -> tuple[Array, Array]:
        seed = points[:, jnp.argmax(nearest / waits)]
        return jnp.minimum(nearest, jnp.square((points - seed[:, None]) / scales[:, None]).sum(0)), seed

    _, means = lax.scan(add, jnp.full_like(waits, 1e10), length=count)
    return Mixture.diagonal(jnp.zeros(count, points.dtype), means, _SEED_WIDTH * scales[None])


def _maximise(old: Mixture, points: Array, shares: Array) -> Mixture:
    """The mixture for these (component, point) shares. Small components lean on the pooled covariance."""
    dimension, dtype = len(points), points.dtype
    counts = shares.sum(1) + 1e-3
    means = (_einsum("kn,in->ki", shares, points) + 1e-3 * old.means) / counts[:, None]
    offsets = (points[None] - means[:, :, None]) * jnp.sqrt(shares)[:, None]
    scatter = _einsum("kin,kjn->kij", offsets, offsets)
    pooled = scatter.sum(0, keepdims=True) / counts.sum()
    floor = jnp.square(_resolution(means))

    # The prior has the pooled shape, shrunk to fit inside the component, and the weight of 2d points.
    own = _diagonals(scatter) / counts[:, None]
    prior = 2 * dimension * (own / (_diagonals(pooled) + floor)).min(1)
    # A few copies of one particle would otherwise make a spike.
    prior += 2 * dimension * jnp.exp(-counts / 4)
    covariances = (scatter + prior[:, None, None] * pooled) / (counts + 2 * dimension)[:, None, None]
    jitter = floor + 8 * dimension * float(jnp.finfo(dtype).eps) * _diagonals(covariances)
    eye = jnp.broadcast_to(np.eye(dimension, dtype=dtype), covariances.shape)
    factors = lax.linalg.cholesky(covariances + eye * jitter[:, :, None], symmetrize_input=False)
    inverses = lax.linalg.triangular_solve(factors, eye, left_side=True, lower=True)
    return Mixture(jnp.log(counts / points.shape[1]), means, factors, inverses)


def fit(previous: Mixture, points: Array, scales: Array, uniforms: Array) -> Mixture:
    """The better of two fits to the (coordinate, point) array: from the `previous` mixture, and from new seeds.

    The first follows modes that part slowly in many dimensions, and the second finds many that part at once.
    """

    def iterate(_: Array, loop: tuple[Mixture, Array]) -> tuple[Mixture, Array]:
        mixture = loop[0]
        shares, log_densities = jax.vmap(lambda x: normalise(mixture.whiten(x)[1]), -1, -1)(points)
        return _maximise(mixture, points, shares), log_densities.mean()

    def improve(start: Mixture) -> tuple[Mixture, Array]:
        return lax.fori_loop(0, _NUM_ITERATIONS, iterate, (start, jnp.zeros((), points.dtype)))

    seeded = _seed(points, scales, uniforms, len(previous.means))
    fits, scores = jax.vmap(improve)(jax.tree.map(lambda *pair: jnp.stack(pair), previous, seeded))
    return jax.tree.map(lambda pair: jnp.where(scores[0] > scores[1], pair[0], pair[1]), fits)
