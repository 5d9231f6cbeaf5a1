"""How tuning moves each family of proposals.

A step is taken from the current proposal, in that proposal's own units: a location moves by so many scales,
and a positive number by a factor. So a step of 1 is a fair-sized change whatever the units of the problem,
and no step can break a constraint.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core import random
from jaxsamp.core.tree import float_dtype, matmul, select
from jaxsamp.proposals.base import Proposal, Shape, is_proposal
from jaxsamp.proposals.combine import Defensive, Joint, Mixture, are_alike
from jaxsamp.proposals.discrete import Categorical
from jaxsamp.proposals.multivariate import Elliptical
from jaxsamp.proposals.univariate import Exponential, Gamma, LogNormal, Uniform, Univariate

Steps: TypeAlias = dict[str, Array]  # by dotted name, such as "mu.scale"; a held parameter has no entry

_EDGE = 0.002  # the blur of a uniform's edges, as a share of its width
MARGINS = 1 + _EDGE * np.array([8, 16, 32, 64, 128], np.float32)  # the widths tried for its sharp edges
_DYING = 0.1  # a mixture component's weight, as a share of the heaviest
_LARGEST_DF = 1000.0  # as good as normal


class BlurredUniform(Uniform):
    """A uniform plus a little logistic noise. It stands in while tuning, as a sharp edge has no gradient."""

    def _draw(self, key: Array, shape: Shape, dtype: Any) -> Array:
        u, v = random.uniform(key, (2, *shape), dtype)
        return self.low + (self.high - self.low) * (u + _EDGE * jnp.log(v / (1 - v)))

    def _log_density(self, x: Array) -> Array:
        width = self.high - self.low
        inside = lambda distance: jax.nn.log_sigmoid(distance / (_EDGE * width))
        return inside(x - self.low) + inside(self.high - x) - jnp.log(width)


def _rebuild(q: Any, change: Callable[[Any, str], Any], prefix: str = "") -> Any:
    """Apply `change(part, prefix of its names)` to every family and mixture in `q`, but to no wide part."""
    if isinstance(q, Defensive):
        return change(q._replace(components=(_rebuild(q.proposal, change, prefix), q.wide)), prefix)
    if isinstance(q, Mixture | Joint):
        visit = lambda path, part: _rebuild(
            part, change, f"{prefix}{jax.tree_util.keystr(path, simple=True, separator='.')}."
        )
        q = q._replace(components=jax.tree.map_with_path(visit, q.components, is_leaf=is_proposal))
    return change(q, prefix)


def _own_parameters(q: Any) -> dict[str, Any]:
    if isinstance(q, Univariate | Elliptical | Categorical):
        return {name.replace("cholesky", "covariance"): value for name, value in vars(q).items()}
    return {"weights": q.weights} if isinstance(q, Mixture) and not isinstance(q, Defensive) else {}


def parameters(proposal: Proposal) -> dict[str, Any]:
    """Every parameter that can be tuned, by dotted name."""
    found: dict[str, Any] = {}

    def note(q: Any, prefix: str) -> Any:
        found.update({prefix + name: value for name, value in _own_parameters(q).items()})
        return q

    _rebuild(proposal, note)
    return found


def has_any(names: Iterable[str], *kinds: str) -> bool:
    """Whether any of the dotted `names` is that of a parameter of one of these kinds, such as "weights"."""
    return any(name.split(".")[-1] in kinds for name in names)


def _update(proposal: Proposal, steps: Steps, rule: Callable[[Any, Steps], Steps]) -> Any:
    """Set the parameters named in `steps` to what `rule(part, its own steps)` gives for them."""

    def change(q: Any, prefix: str) -> Any:
        old = _own_parameters(q)
        own = {name: steps[prefix + name] for name in old if prefix + name in steps}
        new = rule(q, own) if own else {}
        kept = {name: jnp.asarray(new[name], old[name].dtype) for name in own if name in new}
        return q._replace(**{name.replace("covariance", "cholesky"): value for name, value in kept.items()})

    return _rebuild(proposal, change)


def _fit(unit: Any, like: Any) -> Array:
    """`unit` in the shape of the parameter `like`. Coordinates that share an entry use their least unit."""
    unit = jnp.broadcast_to(unit, np.broadcast_shapes(np.shape(unit), np.shape(like)))
    unit = unit.min(tuple(range(unit.ndim - np.ndim(like))))
    return unit.min(tuple(axis for axis, size in enumerate(np.shape(like)) if size == 1), keepdims=True)


def _moved(q: Any, own: Steps) -> Steps:
    step = {name: own.get(name, jnp.zeros_like(value)) for name, value in _own_parameters(q).items()}
    if isinstance(q, Mixture):
        # Slowly, so that a component has time to find its place before it loses its weight.
        weights = q.weights * jnp.exp(0.5 * step["weights"])
        return {"weights": weights / weights.sum()}
    if isinstance(q, Categorical):
        unit = jnp.exp(jnp.minimum(-jax.nn.log_softmax(q.logits) / 2, 2))
        return {"logits": q.logits + unit * step["logits"] / 2}
    if isinstance(q, Exponential):
        return {"rate": q.rate * jnp.exp(step["rate"])}
    if isinstance(q, Gamma):
        spread = jax.lax.rsqrt(jnp.maximum(q.shape, 1))
        if "rate" not in own:
            return {"shape": q.shape * jnp.exp(spread * step["shape"])}
        # One step changes the spread about a fixed mean, and the other the mean.
        growth = jnp.exp(step["shape"])
        rate = q.rate * _fit(growth, q.rate) * jnp.exp(_fit(spread, q.rate) * step["rate"])
        return {"shape": q.shape * growth, "rate": rate}
    if isinstance(q, Uniform):
        width = q.high - q.low
        return {
            "low": q.low - _fit(width, q.low) * jnp.expm1(-step["low"] / 2),
            "high": q.high + _fit(width, q.high) * jnp.expm1(step["high"] / 2),
        }
    new = {"df": jnp.minimum(q.df * jnp.exp(2 * step["df"]), _LARGEST_DF)} if "df" in step else {}
    if isinstance(q, Elliptical):
        d, change = len(q.loc), step["covariance"]
        factor = jnp.where(np.eye(d, dtype=bool), jnp.exp(change), jnp.tril(change) / math.sqrt(d))
        return new | {
            "loc": q.loc + matmul(q.cholesky, step["loc"]),
            "covariance": matmul(q.cholesky, factor),
        }
    return new | {
        "loc": q.loc + _fit(q.scale, q.loc) * step["loc"],
        "scale": q.scale * jnp.exp(step["scale"]),
    }


def move(proposal: Proposal, steps: Steps) -> Proposal:
    """The proposal after one step, each entry of which is at most 1 in size."""
    return _update(proposal, steps, _moved)


def _widened(q: Any, factor: Any) -> Steps:
    if isinstance(q, Mixture):
        return {}
    if isinstance(q, Categorical):
        return {"logits": q.logits / factor}
    if isinstance(q, Exponential):
        return {"rate": q.rate / factor}
    if isinstance(q, Gamma):
        shape = q.shape / factor**2 + (1 - 1 / factor**2) * jnp.minimum(q.shape, 1) / 2
        return {"shape": shape, "rate": q.rate * _fit(jnp.sqrt(shape / q.shape), q.rate) / factor}
    if isinstance(q, Uniform):
        margin = (q.high - q.low) * (factor - 1) / 2
        return {"low": q.low - _fit(margin, q.low), "high": q.high + _fit(margin, q.high)}
    if isinstance(q, LogNormal):
        return {"scale": jnp.minimum(q.scale * factor, jnp.maximum(q.scale, 25))}  # or the draws overflow
    return {"covariance": q.cholesky * factor} if isinstance(q, Elliptical) else {"scale": q.scale * factor}


def widen(proposal: Proposal, free: Steps, factor: Any) -> Proposal:
    """The proposal spread out `factor` times, as far as the parameters named in `free` allow."""
    return _update(proposal, free, lambda q, _: _widened(q, factor))


def unguard(proposal: Proposal, condition: Array) -> Proposal:
    """The proposal with no weight on its wide parts, where `condition` holds."""

    def change(q: Any, _: str) -> Any:
        if not isinstance(q, Defensive):
            return q
        return q._replace(weights=jnp.where(condition, np.array([1, 0], q.weights.dtype), q.weights))

    return _rebuild(proposal, change)


def revive(proposal: Proposal, free: Steps, least_weight: float) -> Proposal:
    """The proposal with each mixture's dying component, if it has one, restarted as half of its heaviest.

    Far from the target the nearest component wins all the weight, and the others would be left behind.
    """

    def change(q: Any, prefix: str) -> Any:
        if type(q) is not Mixture or prefix + "weights" not in free or not are_alike(q.components):
            return q
        places, leader = np.arange(len(q.weights)), jnp.argmax(q.weights)
        last = jnp.argmin(jnp.where(q.weights > least_weight, q.weights, jnp.inf))
        is_dying = q.weights[last] < _DYING * q.weights[leader]
        source = parameters(jax.tree.map(lambda *leaves: jnp.stack(leaves)[leader], *q.components))

        def restart(k: int, part: Proposal) -> Proposal:
            values = select(is_dying & (last == k), source, parameters(part))
            own = {name: value for name, value in values.items() if f"{prefix}{k}.{name}" in free}
            return _update(part, own, lambda _, new: new)

        is_shared = is_dying & ((places == leader) | (places == last))
        return q._replace(
            components=tuple(restart(k, part) for k, part in enumerate(q.components)),
            weights=jnp.where(is_shared, (q.weights[leader] + q.weights[last]) / 2, q.weights),
        )

    return _rebuild(proposal, change)


def prepare(proposal: Proposal, free: Steps) -> Proposal:
    """The form that tuning works on: parameters of definite types, and movable edges blurred."""

    def change(q: Any, prefix: str) -> Any:
        if isinstance(q, Uniform) and {prefix + "low", prefix + "high"} & set(free):
            q = jax.tree.unflatten(jax.tree.structure(BlurredUniform(0, 1)), jax.tree.leaves(q))
        if isinstance(q, Univariate | Elliptical | Categorical):
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, float_dtype(q)), q)
        return q

    return _rebuild(proposal, change)


def finish(proposal: Proposal, free: Steps, margin: Any) -> Proposal:
    """The inverse of `prepare`. A uniform's sharp edges go outside the blur: it is widened `margin` times."""

    def sharpen(q: Any, _: str) -> Any:
        return Uniform(q.low, q.high) if isinstance(q, BlurredUniform) else q

    widened = _update(proposal, free, lambda q, _: _widened(q, margin) if isinstance(q, Uniform) else {})
    return _rebuild(widened, sharpen)
