"""Coordinates in which a normal proposal is a product of unit normals, so that boxes and cells can cut it."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsamp.core.tree import Node, PyTree, float_dtype, matmul, ravel, unravel
from jaxsamp.exact.backend import Backend, backend_of
from jaxsamp.proposals.base import Proposal, draw_like
from jaxsamp.proposals.combine import Joint
from jaxsamp.proposals.multivariate import MultivariateNormal
from jaxsamp.proposals.truncation import families
from jaxsamp.proposals.univariate import Normal


def is_normal(family: Proposal) -> bool:
    return type(family) in (Normal, MultivariateNormal)


class Axes(Node):
    """The map x = `origin` + `matrix` y of a proposal's normal parts, under which y ~ N(`mean`, I).

    A *point* is a position with y in place of those parts, and `base` is the law of a point. A new `Axes`
    whitens the proposal. Any rotation of that would do as well, and `turned` makes one.
    """

    def __init__(self, proposal: Proposal, backend: Backend) -> None:
        xp, likes, self.proposal = backend.xp, jax.tree.leaves(draw_like(proposal)), proposal
        parts = [(q, like.shape) for q, like in zip(families(proposal), likes, strict=True) if is_normal(q)]
        origins, factors = zip(*(_whitening(xp, *part, float_dtype(likes)) for part in parts), strict=True)
        self.origin, ends = xp.concatenate(origins), np.cumsum([*map(len, origins)])
        margins = [
            [(0, 0), (end - len(factor), ends[-1] - end)] for factor, end in zip(factors, ends, strict=True)
        ]
        self.matrix = xp.concatenate([*map(xp.pad, factors, margins)])
        self.mean, self.log_det = xp.zeros_like(self.origin), xp.log(xp.diagonal(self.matrix)).sum()

    def turned(self, centre: Array, rotation: Array) -> "Axes":
        """The axes that start from y = `centre`, along the columns of an orthogonal matrix."""
        times = backend_of(centre).matmul
        return self._replace(
            origin=self.origin + times(self.matrix, centre),
            matrix=times(self.matrix, rotation),
            mean=times(self.mean - centre, rotation),
        )

    def _normal_parts(self, tree: PyTree) -> list[Any]:
        return [
            x for q, x in zip(families(self.proposal), jax.tree.leaves(tree), strict=True) if is_normal(q)
        ]

    def _merged(self, normal_parts: list[Any], others: list[Any]) -> PyTree:
        new = iter(normal_parts)
        leaves = [
            next(new) if is_normal(q) else x for q, x in zip(families(self.proposal), others, strict=True)
        ]
        return jax.tree.unflatten(jax.tree.structure(draw_like(self.proposal)), leaves)

    @property
    def base(self) -> Proposal:
        means = unravel(self.mean, self._normal_parts(draw_like(self.proposal)))
        return Joint(self._merged([Normal(mean, 1.0) for mean in means], families(self.proposal)))

    def position(self, point: PyTree) -> PyTree:
        parts = self._normal_parts(point)
        x = self.origin + matmul(self.matrix, ravel(parts, self.matrix.dtype))
        return self._merged(unravel(x, parts), jax.tree.leaves(point))

    def log_prob(self, point: PyTree) -> Array:
        """The proposal's log density at a point's position, with no system to solve."""
        return self.base.log_prob(point) - self.log_det


def _whitening(xp: Any, q: Any, shape: tuple[int, ...], dtype: np.dtype) -> tuple[Array, Array]:
    """The mean of a normal family as a vector, and the Cholesky factor of its covariance."""
    flat = lambda value: xp.broadcast_to(xp.asarray(value, dtype), shape).ravel()
    factor = xp.diag(flat(q.scale)) if type(q) is Normal else xp.tril(xp.asarray(q.cholesky, dtype))
    return flat(q.loc), factor
