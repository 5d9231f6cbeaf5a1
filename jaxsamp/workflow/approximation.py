"""A mixture with one component on each mode."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core import tracing
from jaxsamp.core.checks import check_count, check_key, check_positive
from jaxsamp.core.random import generator
from jaxsamp.core.status import SamplingError, warn
from jaxsamp.core.tree import LogDensity, PyTree, ravel, unravel
from jaxsamp.proposals.base import Shape, map_draws
from jaxsamp.proposals.combine import Mixture
from jaxsamp.proposals.multivariate import MultivariateNormal, MultivariateStudentT
from jaxsamp.run.progress import Progress
from jaxsamp.workflow.explore import explore
from jaxsamp.workflow.mixture import Fit
from jaxsamp.workflow.search import MAX_MODES
from jaxsamp.workflow.target import Target, on_the_host

NUM_STARTS = 48
DF = 7.0
_PARTIAL = (
    "The modes found do not account for all the mass: the target has too many, or some of it lies on walls or on "
    "flat ground. Use js.infer or js.anneal."
)


class Approximation(Mixture):
    """A mixture over a position's pytree. Its `components` are on the flattened position.

    Attributes:
        modes: A pytree like the position, with the modes stacked along a leading axis, heaviest first.
            `infer` appends the centres of any wide parts that have no mode.
        weights: The share of each.
    """

    def __init__(self, components: list[Any], weights: np.ndarray, modes: PyTree) -> None:
        super().__init__(components, weights)
        self.modes = modes

    @property
    def _like(self) -> PyTree:
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), self.modes)

    def _sample(self, key: Array, shape: Shape) -> PyTree:
        return unravel(super()._sample(key, shape), self._like)

    def log_prob(self, x: PyTree) -> Array:
        def one(x: PyTree) -> Array:
            if (shapes := jax.tree.map(jnp.shape, x)) != jax.tree.map(jnp.shape, self._like):
                raise ValueError(
                    f"x has shapes {shapes}, but a draw has {jax.tree.map(jnp.shape, self._like)}."
                )
            return Mixture.log_prob(self, ravel(x))

        return map_draws(one, x, self._like)


def cholesky(basis: np.ndarray) -> np.ndarray:
    """The Cholesky factor of B Bᵀ, without forming that product, which would square the condition number."""
    upper = np.asarray(np.linalg.qr(basis.T, mode="r"))
    return upper.T * np.sign(np.diag(upper))


def as_flat_mixture(fit: Fit, target: Target) -> Mixture:
    """The fit as a proposal over vectors. Infinite degrees of freedom make it normal."""
    components = []
    for loc, basis in zip(fit.locs.astype(target.dtype), fit.bases, strict=True):
        unit = loc, np.eye(len(loc), dtype=target.dtype)
        round_one = MultivariateNormal(*unit) if fit.df == np.inf else MultivariateStudentT(fit.df, *unit)
        components.append(round_one._replace(cholesky=cholesky(basis).astype(target.dtype)))
    return Mixture(components, fit.weights.astype(target.dtype))


def as_approximation(fit: Fit, modes: np.ndarray, target: Target) -> Approximation:
    mixture = as_flat_mixture(fit, target)
    return Approximation(list(mixture.components), mixture.weights, unravel(modes, target.like))


@tracing.entry_point
def approximate(
    key: Array,
    logdensity: LogDensity,
    position: PyTree,
    *,
    num_starts: int = NUM_STARTS,
    df: float | None = DF,
) -> Approximation:
    """Find the modes of a target, and cover each with a Student-t or a normal distribution.

    It explores as `infer` does: L-BFGS climbs from points at many distances around `position`, and if the searches
    keep ending in new modes, from annealed particles too. A mode μ gets the matrix Σ that inverts the negative Hessian
    there, and a weight in proportion to π(μ) |Σ|^½. Saddles, failed searches and modes with under 1e-5 of the
    heaviest's mass are dropped. No search can prove that it has found every mode.

    Args:
        key: A JAX random key.
        logdensity: A log density, best on an unbounded scale.
        position: Any pytree of floats. It gives the structure, and the centre of the search.
        num_starts: The least number of searches. With 1, it only climbs from `position`.
        df: The degrees of freedom, or None for a mixture of normals.

    Returns:
        A proposal over the position's pytree, with `.modes` (stacked, heaviest first) and `.weights`.

    Raises:
        SamplingError: The target looks improper, or no mode was found.

    >>> f = lambda x: jnp.logaddexp(-((x + 5) ** 2) / 2, jnp.log(3.0) - (x - 5) ** 2 / 2)
    >>> approximation = js.approximate(jax.random.key(0), f, 0.0)
    >>> print(approximation.modes.round(2), approximation.weights.round(2))
    [ 5. -5.] [0.75 0.25]

    Reference: Gelman and Rubin (1992), Inference from iterative simulation using multiple sequences.
    """
    num_starts = check_count(num_starts, "num_starts")
    if df is not None:
        check_positive(df, "df")
        if np.ndim(df):
            raise ValueError(f"df must be one number or None, but got {df!r}.")
    check_key(key)
    with on_the_host(key, logdensity, position), Progress(False, None, "", "") as bar:
        target = Target(logdensity, position)
        survey = explore(generator(key), target, bar, num_starts)
        if not survey.modes:
            raise SamplingError(
                "No mode was found: every search ended at a saddle, at the edge of the support, on flat ground, or in "
                "a spike such as the neck of a funnel. Move bounded parameters to an unbounded scale with "
                "js.unconstrain, write hierarchical models in non-centred form, or use js.infer."
            )
        fit = Fit.laplace(survey.modes[:MAX_MODES], np.inf if df is None else float(df))
        approximation = as_approximation(fit, fit.locs, target)
    for doubt in survey.doubts + [_PARTIAL] * (survey.particles is not None and not survey.is_explained):
        warn(doubt)
    return approximation
