"""Models written for other libraries."""

import functools
import importlib
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.constraints.model import Model
from jaxsamp.core import tracing
from jaxsamp.core.checks import check_key
from jaxsamp.core.status import warn
from jaxsamp.core.tree import PyTree, as_function, is_traced


@tracing.entry_point
def from_numpyro(key: Array, model_fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Model:
    """A NumPyro model, called with `args` and `kwargs`, as a log density that any sampler here takes.

    Pass `record=model.constrain` to keep draws on the model's own scale, deterministic sites included.
    `constrain` also takes a whole `trace.position`. The log density includes the Jacobian, so `js.infer` gives
    the model's evidence. Every latent site must be continuous.

    >>> import numpyro, numpyro.distributions as dist
    >>> def counts(y):
    ...     rate = numpyro.sample("rate", dist.Exponential(1.0))
    ...     numpyro.sample("y", dist.Poisson(rate), obs=y)
    >>> model = js.from_numpyro(jax.random.key(0), counts, np.array([4, 7]))
    >>> trace = js.infer(jax.random.key(1), model.logdensity, model.position, record=model.constrain)
    >>> round(float(trace.mean["rate"]))
    4
    """
    check_key(key)
    if not callable(model_fn):
        raise TypeError(f"model_fn must be a NumPyro model function, but got {type(model_fn).__name__}.")
    numpyro = _import_numpyro()
    handlers, util = numpyro.handlers, numpyro.infer.util

    class KeyWatch(numpyro.primitives.Messenger):  # type: ignore[name-defined]
        def process_message(self, message: dict[str, Any]) -> None:
            if message["type"] == "prng_key":
                warn(
                    "The model calls numpyro.prng_key(), and will get the same key at every draw, so what it makes "
                    "from that key is not random. Draw such values with numpyro.sample, or after sampling."
                )

    def latent(key: Array) -> dict[str, Array]:
        started = handlers.substitute(handlers.seed(model_fn, key), substitute_fn=_at_zero)
        sites = handlers.trace(KeyWatch(started)).get_trace(*args, **kwargs)
        for name, site in sites.items():
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise ValueError(f"The plate {name!r} is subsampled, so the model has no fixed log density.")
        return {name: _unconstrained(site) for name, site in sites.items() if _is_latent(site)}

    def _unconstrained(site: dict[str, Any]) -> Array:
        bijection = numpyro.distributions.biject_to(site["fn"].support)
        shape = bijection.inverse_shape(site["fn"].shape(site["kwargs"].get("sample_shape") or ()))
        return jnp.zeros(shape)

    def _at_zero(site: dict[str, Any]) -> Array | None:
        if not _is_latent(site) or site["value"] is not None:
            return None
        if site["fn"].support.is_discrete:
            raise ValueError(
                f"The latent site {site['name']!r} is discrete. Sum it out of the model, or write the log density "
                "yourself and use js.gibbs."
            )
        return numpyro.distributions.biject_to(site["fn"].support)(_unconstrained(site))

    # Only shapes are needed. Running the model eagerly would compile each of its operations on its own.
    position = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), jax.eval_shape(latent, key))
    if not position:
        raise ValueError("The model has no latent site to sample.")
    # The seed serves `numpyro.param` sites, which keep their initial values.
    seeded = lambda *args, **kwargs: handlers.seed(model_fn, key)(*args, **kwargs)

    def logdensity(values: dict[str, Array]) -> Array:
        return -util.potential_energy(seeded, args, kwargs, values)

    def constrain_one(values: dict[str, Array]) -> dict[str, Array]:
        return util.constrain_fn(seeded, args, kwargs, values, return_deterministic=True)

    def constrain(values: dict[str, Array]) -> dict[str, Array]:
        name = next(iter(position))
        depth = jnp.ndim(values[name]) - position[name].ndim
        if not depth and is_traced(values):
            return constrain_one(values)
        return _map_draws(as_function(constrain_one, "constrain"), values, depth)

    return Model(logdensity, position, constrain)


@functools.partial(tracing.jit, static_argnames="depth")
def _map_draws(function: Callable[[PyTree], PyTree], draws: PyTree, depth: int) -> PyTree:
    """`function` of each draw, over `depth` leading axes."""
    for _ in range(depth):
        function = jax.vmap(function)
    return function(draws)


def _import_numpyro() -> Any:
    try:
        numpyro = importlib.import_module("numpyro")
    except ImportError as error:
        raise ImportError(
            "from_numpyro needs NumPyro: pip install numpyro (the extra 'jaxsamp[numpyro]')."
        ) from error
    # ArviZ 1.x registers NumPyro as a lazy module. If `import numpyro.distributions` is what wakes it, Python runs
    # that subpackage twice, and the copy that it keeps lacks the submodules that NumPyro looks up on it.
    vars(numpyro)  # Wakes it.
    for name, module in list(sys.modules.items()):
        parent, _, child = name.rpartition(".")
        if name.startswith("numpyro.") and parent in sys.modules:
            vars(sys.modules[parent]).setdefault(child, module)
    return numpyro


def _is_latent(site: dict[str, Any]) -> bool:
    return bool(site["type"] == "sample" and not site["is_observed"])
