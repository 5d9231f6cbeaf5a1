"""flowjax's distributions as proposals. It is an optional extra, imported only once the user has made one."""

import sys
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core.functions import Function
from jaxsamp.core.tree import PyTree, is_float
from jaxsamp.proposals.base import Shape, as_real, compiled_if_eager, draw_like, map_draws
from jaxsamp.proposals.custom import repeat
from jaxsamp.proposals.parametric import Opaque, dotted
from jaxsamp.proposals.tunable import Values


def is_flow(distribution: Any) -> bool:
    module = sys.modules.get("flowjax.distributions")
    return module is not None and isinstance(distribution, module.AbstractDistribution)


def _is_array(leaf: Any) -> bool:
    """In flowjax, Python numbers are settings, such as a spline's interval."""
    return isinstance(leaf, Array | np.ndarray | np.generic) or hasattr(leaf, "aval")


def _layers(flow: Any) -> tuple[Any, list[Any]]:
    """The innermost base distribution, and the bijections that a draw from it passes through in turn."""
    from flowjax.distributions import AbstractTransformed

    bijections: list[Any] = []
    while isinstance(flow, AbstractTransformed):
        flow, bijections = flow.base_dist, [flow.bijection, *bijections]
    return flow, bijections


def _draw(flow: Any, key: Array, stretch: Array) -> tuple[Array, Array]:
    """One draw and its log density, with the base's draw multiplied by `stretch`."""
    import paramax

    base, bijections = _layers(paramax.unwrap(flow))
    z, log_q = base._sample_and_log_prob(key)  # the method for one draw, which flowjax's subclasses write
    x, log_q = stretch * z, log_q - z.size * jnp.log(stretch)
    for bijection in bijections:
        x, log_det = bijection.transform_and_log_det(x)
        log_q -= log_det
    return x, log_q


def _log_prob(flow: Any, x: Array, stretch: Array) -> Array:
    """`stretch` comes in last, so that copies under `vmap` share the costly inverse."""
    import paramax

    base, bijections = _layers(paramax.unwrap(flow))
    total = 0.0
    for bijection in reversed(bijections):
        x, log_det = bijection.inverse_and_log_det(x)
        total += log_det
    log_q = total + base.log_prob(x / stretch) - x.size * jnp.log(stretch)
    return jnp.where(jnp.isnan(log_q), -jnp.inf, log_q)


class Flow(Opaque):
    """A flowjax distribution. It keeps its own constraints, so each float array that is not frozen is free."""

    _static = ("_names", "_picks_a_component")
    _stretch: Any = 1.0  # of the base distribution, in a copy that explores

    def __init__(self, distribution: Any) -> None:
        from flowjax.distributions import VmapMixture
        from paramax import NonTrainable

        if distribution.cond_shape is not None:
            raise ValueError(
                "A proposal takes no condition, but this flowjax distribution has cond_shape "
                f"{distribution.cond_shape}. Bind the condition in js.proposals.Custom."
            )
        self._flow = Function(distribution, _is_array)
        self._picks_a_component = isinstance(_layers(distribution)[0], VmapMixture)
        is_frozen = lambda node: isinstance(node, NonTrainable)
        self._names = tuple(  # one for each array: None if it is not a parameter
            dotted(path) if is_float(leaf) and not is_frozen(node) else None
            for path, node in jax.tree.leaves_with_path(distribution, is_frozen)
            for leaf in filter(_is_array, jax.tree.leaves(node))
        )

    @property
    def distribution(self) -> Any:
        """The distribution that was wrapped, with its parameters as they now are."""
        return self._flow.value

    def __repr__(self) -> str:
        return f"wrap({self.distribution!r})"

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self._sample_and_log_prob(key, shape)[0]

    def _sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):  # flowjax refuses old-style keys
            key = jax.random.wrap_key_data(key)
        # The key is split even for one draw, as flowjax splits it, so that the draws are the flow's own.
        draw = lambda key: self._flow.apply(_draw, key, jnp.float32(self._stretch))
        x, log_q = repeat(draw, key, shape or (1,))
        return (x, log_q) if shape else (x[0], log_q[0])

    @compiled_if_eager
    def log_prob(self, x: PyTree) -> Array:
        of_one = lambda x: self._flow.apply(_log_prob, jnp.asarray(x, float), jnp.float32(self._stretch))
        return map_draws(of_one, as_real(x, "x"), draw_like(self))

    def _parameters(self) -> Values:
        pairs = zip(self._names, jax.tree.leaves(self._flow), strict=True)
        return {name: leaf for name, leaf in pairs if name is not None}

    def _with(self, values: Values) -> Self:
        leaves, structure = jax.tree.flatten(self._flow)
        leaves = [values.get(name, leaf) for name, leaf in zip(self._names, leaves, strict=True)]  # type: ignore[arg-type]
        return self._replace(_flow=jax.tree.unflatten(structure, leaves))

    def _explorer(self, factor: Any) -> Self:
        return self._replace(_stretch=factor)

    @property
    def _can_widen(self) -> bool:
        return True

    @property
    def _is_reparameterised(self) -> bool:
        return not self._picks_a_component
