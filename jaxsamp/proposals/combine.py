"""Proposals made of other proposals."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsamp.core import random, tracing
from jaxsamp.core.tree import PyTree, float_dtype, is_float, is_traced, named_leaves, select
from jaxsamp.proposals import tunable
from jaxsamp.proposals.base import (
    Proposal,
    Shape,
    as_finite,
    as_proposal,
    compiled_if_eager,
    draw_like,
    is_proposal,
)
from jaxsamp.proposals.discrete import Categorical, pick
from jaxsamp.proposals.multivariate import Elliptical
from jaxsamp.proposals.tunable import Values
from jaxsamp.proposals.univariate import Univariate

_DYING = 0.1  # a component's weight, as a share of the heaviest


def are_alike(components: Sequence[Proposal]) -> bool:
    """Whether the components are one of our families and differ only in the values of their parameters."""
    forms = {(jax.tree.structure(q), tuple(map(np.shape, jax.tree.leaves(q)))) for q in components}
    return len(forms) == 1 and isinstance(components[0], Univariate | Elliptical | Categorical)


class Composite(Proposal):
    """A proposal whose `components` are a pytree of others. They are tuned under the names of their places."""

    components: Any

    def _map_parts(self, change: Callable[[Any, str], Any]) -> Self:
        visit = lambda path, q: change(q, jax.tree_util.keystr(path, simple=True, separator=".") + ".")
        return self._replace(components=jax.tree.map_with_path(visit, self.components, is_leaf=is_proposal))

    @property
    def _can_widen(self) -> bool:
        return True


class Mixture(Composite):
    """A draw from one of `components`, chosen with probability proportional to `weights`.

    q(x) = Σₖ wₖ qₖ(x). The components may be of different families, but must draw the same kind of value.
    `weights` reads back normalised.

    >>> q = js.proposals.Mixture([js.proposals.Normal(-3.0, 1.0), js.proposals.Normal(3.0, 1.0)], [1, 3])
    >>> print(q.weights)
    [0.25 0.75]
    """

    @tracing.entry_point
    def __init__(self, components: Sequence[Any], weights: ArrayLike | Sequence[float]) -> None:
        if not isinstance(components, list | tuple):
            raise TypeError(f"components must be a list of proposals, but got {type(components).__name__}.")
        if not components:
            raise ValueError("components must hold at least one proposal.")
        self.components = tuple(as_proposal(q, f"components[{k}]") for k, q in enumerate(components))
        values = as_finite(weights, "weights")
        if np.shape(values) != (len(components),):
            raise ValueError(
                f"weights must have one entry for each of the {len(components)} components, "
                f"but has shape {np.shape(values)}."
            )
        if not is_traced(values):
            values = np.asarray(values)
            if (values < 0).any() or not values.any():
                raise ValueError(f"weights must be non-negative and not all zero, but got {values}.")
        self.weights = values / values.sum()
        self._check_components("components")

    def _check_components(self, name: str) -> None:
        if are_alike(self.components):
            return
        kind = lambda leaf: f"{'float' if is_float(leaf) else 'int'}{list(leaf.shape)}"
        kinds = [jax.tree.map(kind, draw_like(q)) for q in self.components]
        if any(other != kinds[0] for other in kinds):
            raise ValueError(f"{name} must draw values of one shape and kind, but they draw {kinds}.")

    def _each(self, function: Callable[[Proposal], PyTree]) -> PyTree:
        """`function` of every component, stacked. Like components share one copy of the code."""
        stack = lambda trees: jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)
        if len(self.components) > 1 and are_alike(self.components):
            dtype = float_dtype(self.components)
            return jax.vmap(function)(jax.tree.map(lambda leaf: leaf.astype(dtype), stack(self.components)))
        return stack([function(q) for q in self.components])

    def _sample(self, key: Array, shape: Shape) -> PyTree:
        if len(self.components) == 1:
            return self.components[0]._sample(key, shape)
        choice_key, draw_key = jax.random.split(key)
        choice = pick(self.weights, random.uniform(choice_key, shape, float_dtype(self.weights)))

        def chosen(draws: Array) -> Array:
            index = choice.reshape((1, *shape) + (1,) * (draws.ndim - 1 - len(shape)))
            return jnp.take_along_axis(draws, index, axis=0, mode="clip")[0]

        # Only one component's draw is kept, so all of them can use the same key.
        return jax.tree.map(chosen, self._each(lambda q: q._sample(draw_key, shape)))

    @compiled_if_eager
    def log_prob(self, x: PyTree) -> Array:
        if len(self.components) == 1:
            return self.components[0].log_prob(x)
        terms = self._each(lambda q: q.log_prob(x))
        weights = jnp.asarray(self.weights, terms.dtype).reshape((-1,) + (1,) * (terms.ndim - 1))
        # Masked, or a zero weight would make every weight's gradient NaN.
        log_weights = jnp.log(jnp.where(weights == 0, 1, weights) / weights.sum())
        return jax.nn.logsumexp(jnp.where(weights == 0, -jnp.inf, terms + log_weights), axis=0)

    def _parameters(self) -> Values:
        return {"weights": self.weights}

    def _moved(self, steps: Values) -> Values:
        # Slowly, so that a component has time to find its place before it loses its weight.
        weights = self.weights * jnp.exp(0.5 * steps["weights"])
        return {"weights": weights / weights.sum()}

    @property
    def _has_ties(self) -> bool:
        return True

    def _revived(self, free: Values, least_weight: float) -> Self | None:
        """The dying component, if there is one, restarts as half of the heaviest.

        Far from the target the nearest component wins all the weight, and the others would be left behind.
        """
        if not are_alike(self.components):
            return None
        weights, places, leader = self.weights, np.arange(len(self.weights)), jnp.argmax(self.weights)
        last = jnp.argmin(jnp.where(weights > least_weight, weights, jnp.inf))
        is_dying = weights[last] < _DYING * weights[leader]
        source = jax.tree.map(lambda *leaves: jnp.stack(leaves)[leader], *self.components)._parameters()

        def restart(k: int, q: Proposal) -> Proposal:
            values = select(is_dying & (last == k), source, q._parameters())
            return tunable.assign(q, {name: value for name, value in values.items() if f"{k}.{name}" in free})

        is_shared = is_dying & ((places == leader) | (places == last))
        return self._replace(
            components=tuple(restart(k, q) for k, q in enumerate(self.components)),
            weights=jnp.where(is_shared, (weights[leader] + weights[last]) / 2, weights),
        )


class Defensive(Mixture):
    """A mixture of `proposal` and `wide`, in which tuning changes `proposal` alone."""

    @tracing.entry_point
    def __init__(self, proposal: Any, wide: Any, weight: ArrayLike) -> None:
        self.components = (as_proposal(proposal), as_proposal(wide, "wide"))
        share = as_finite(weight, "weight")
        if np.ndim(share) or not (is_traced(share) or 0 < float(share) < 1):
            raise ValueError(f"weight must be a number strictly between 0 and 1, but got {weight}.")
        self.weights = jnp.stack([1 - share, share]) if is_traced(share) else np.array([1 - share, share])
        self._check_components("proposal and wide")

    @property
    def proposal(self) -> Proposal:
        """The part that is guarded, and that `js.tune` changes."""
        return self.components[0]

    @property
    def wide(self) -> Proposal:
        """The part that guards."""
        return self.components[1]

    @property
    def weight(self) -> Any:
        """The probability of drawing from `wide`."""
        return self.weights[..., 1]

    def _parameters(self) -> Values:
        return {}

    def _map_parts(self, change: Callable[[Any, str], Any]) -> Self:
        return self._replace(components=(change(self.proposal, ""), self.wide))

    def _unguarded(self, condition: Array) -> Self:
        return self._replace(weights=jnp.where(condition, np.array([1, 0], self.weights.dtype), self.weights))

    @property
    def _has_ties(self) -> bool:
        return False


def defensive(proposal: Any, wide: Any, weight: ArrayLike = 0.1) -> Defensive:
    """Guard `proposal` by drawing from `wide` with probability `weight`.

    q(x) = (1 − weight) proposal(x) + weight wide(x), so no importance weight exceeds 1 / weight times what
    `wide` alone would give. `js.tune` changes `proposal`, and leaves `wide` and `weight` as they are.

    >>> q = js.proposals.defensive(js.proposals.Uniform(0.0, 2.0), js.proposals.Exponential(0.5))
    >>> print(f"{q.log_prob(3.0):.4f}")
    -4.4957

    Reference: Hesterberg (1995), "Weighted average importance sampling and defensive mixture distributions".
    """
    return Defensive(proposal, wide, weight)


class Joint(Composite):
    """Independent proposals for the parts of a position: a dict, or any other pytree, of proposals.

    A draw has the same structure, and its log density is the sum over the parts. `q["name"]` is a part.

    >>> q = js.proposals.Joint({"mu": js.proposals.Normal(0.0, 1.0), "tau": js.proposals.Exponential(2.0)})
    >>> sorted(q.sample(jax.random.key(0))), q["tau"].rate
    (['mu', 'tau'], 2.0)
    """

    def __init__(self, components: PyTree) -> None:
        parts, structure = jax.tree.flatten(components, is_leaf=is_proposal)
        if not parts:
            raise ValueError("components must hold at least one proposal.")
        names = [
            name for name, _ in named_leaves(jax.tree.unflatten(structure, range(len(parts))), "components")
        ]
        self.components = jax.tree.unflatten(structure, map(as_proposal, parts, names))

    def __getitem__(self, name: Any) -> Any:
        return self.components[name]

    def _sample(self, key: Array, shape: Shape) -> PyTree:
        parts, structure = jax.tree.flatten(self.components, is_leaf=is_proposal)
        keys = jax.random.split(key, len(parts))
        return jax.tree.unflatten(structure, [q._sample(keys[k], shape) for k, q in enumerate(parts)])

    @compiled_if_eager
    def log_prob(self, x: PyTree) -> Array:
        structure: Any
        parts, structure = jax.tree.flatten(self.components, is_leaf=is_proposal)
        try:
            values = structure.flatten_up_to(x)
        except ValueError:
            raise ValueError(
                f"x must have the structure of a draw, {structure}, but has {jax.tree.structure(x)}."
            ) from None
        terms = [q.log_prob(value) for q, value in zip(parts, values, strict=True)]
        if len({term.shape for term in terms}) > 1:
            shapes = jax.tree.map(np.shape, x)
            raise ValueError(f"The parts of x, of shapes {shapes}, do not fit the parts of this proposal.")
        return functools.reduce(jnp.add, terms)

    @property
    def _is_reparameterised(self) -> bool:
        return True
