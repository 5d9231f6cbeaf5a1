"""The Gibbs block whose entries are conditionally independent, and so are all updated at once."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsamp.core.kernel import Info, Path, State
from jaxsamp.core.noise import Noise
from jaxsamp.core.tree import PyTree, float_dtype, size
from jaxsamp.core.warmup import Clock
from jaxsamp.jumps.conditional import Enumerate
from jaxsamp.jumps.gaussian import Gaussian
from jaxsamp.mcmc import adaptation
from jaxsamp.mcmc.accept import accept, choose
from jaxsamp.mcmc.blocks import Block, enumerated_values
from jaxsamp.mcmc.metropolis import GradientState, flag_invalid


def per_entry(entries: Array, leaf: Array) -> Array:
    """One number per entry, shaped to broadcast against a leaf of the block."""
    return entries.reshape(entries.shape + (1,) * (leaf.ndim - entries.ndim))


def select_entries(mask: Array, on_true: PyTree, on_false: PyTree) -> PyTree:
    return jax.tree.map(lambda new, old: jnp.where(per_entry(mask, old), new, old), on_true, on_false)


class ElementwiseBlock(Block):
    """Its info has an acceptance rate for each entry, and the worst status of any."""

    def terms(self, position: PyTree, value: PyTree) -> Array:
        terms = jnp.asarray(self.update.terms(self.put(position, value)))
        for leaf in jax.tree.leaves(value):
            if leaf.shape[: terms.ndim] != terms.shape or (leaf.ndim and not terms.ndim):
                raise ValueError(
                    f"terms must return one number for each entry of the block, which has shape {leaf.shape}, "
                    f"but returned shape {terms.shape}. Do not sum over the entries."
                )
        return terms.astype(float_dtype(terms))

    def _layout(self, position: PyTree) -> tuple[Any, PyTree]:
        """The shapes of the terms, and of one entry."""
        terms = jax.eval_shape(lambda position: self.terms(position, self.get(position)), position)
        entry = lambda leaf: jax.ShapeDtypeStruct(leaf.shape[terms.ndim :], leaf.dtype)
        return terms, jax.tree.map(entry, self.get(position))

    def check_value(self, position: PyTree) -> None:
        (terms, entry), jump = self._layout(position), self.update.jump
        if isinstance(jump, Enumerate):
            enumerated_values(jump, entry)
            if entry.shape != ():
                raise ValueError(
                    f"Enumerate needs a term for every number, but terms has shape {terms.shape}."
                )
        else:
            jump._check(entry)

    def noise(self, state: State) -> PyTree:
        terms, entry = self._layout(state.position)
        if isinstance(self.update.jump, Enumerate):
            return Noise("uniform", terms.shape, terms.dtype)
        repeat = lambda noise: dataclasses.replace(noise, shape=terms.shape + noise.shape)
        return jax.tree.map(repeat, (self.update.jump._noise(entry), Noise("log_uniform", (), terms.dtype)))

    def move(self, target: Any, noise: PyTree, position: PyTree, logdensity: Any) -> tuple[PyTree, Any, Info]:
        step = self._enumerate if isinstance(self.update.jump, Enumerate) else self._metropolis
        value, info = step(noise, position)
        return value, None, info._replace(status=jnp.max(info.status))

    def _enumerate(self, u: Array, position: PyTree) -> tuple[Array, Info]:
        value = self.get(position)
        values = enumerated_values(self.update.jump, value)
        index, info = choose(u, jax.vmap(lambda v: self.terms(position, jnp.full_like(value, v)))(values))
        return values[index], info

    def _metropolis(self, noise: PyTree, position: PyTree) -> tuple[PyTree, Info]:
        (jump_noise, log_u), jump, value = noise, self.update.jump, self.get(position)
        scales = jump._scale_like(value) if isinstance(jump, Gaussian) else None

        def at(value: PyTree) -> Any:
            if not jump._uses_gradient:
                return State(value, self.terms(position, value))
            terms, pull_back = jax.vjp(lambda value: self.terms(position, value), value)
            return GradientState(value, terms, pull_back(jnp.ones_like(terms))[0])

        def each(method: str, *states: Any) -> Any:
            function: Callable[..., Any] = lambda scale, *args: getattr(
                jump if scale is None else jump._replace(_scale=scale), method
            )(*args)
            for _ in range(log_u.ndim):
                function = jax.vmap(function)
            return function(scales, jump_noise, *states)

        current = at(value)
        proposed = at(each("_move", current))
        _, info = accept(
            log_u, current.logdensity, proposed.logdensity, each("_log_hastings", current, proposed)
        )
        return select_entries(info.is_accepted, proposed.position, value), flag_invalid(info, jump, current)

    def start_tuning(self, position: PyTree, num_draws: int) -> PyTree:
        with self.named_errors():
            return (
                self.update.jump._scale_like(self.get(position))
                if adaptation.adapts(self.update.jump)
                else None
            )

    def tune(self, tuning: PyTree, positions: PyTree, infos: Info, clock: Clock) -> PyTree:
        if tuning is None:
            return None
        rates = infos.acceptance_rate
        target = self.update.jump._target_rate(size(tuning) // size(rates[..., 0]))

        def rescale(scale: Array) -> Array:
            lined_up = jnp.expand_dims(rates, tuple(range(rates.ndim - 1, scale.ndim)))
            return adaptation.rescale(scale, lined_up, target, clock)

        return jax.tree.map(rescale, tuning)

    def tuned(self, tuning: PyTree) -> Self:
        if tuning is None:
            return self
        return self._replace(update=self.update._replace(jump=self.update.jump._replace(_scale=tuning)))

    def advice(self, path: Path, acceptance_rate: float) -> str | None:
        return None if isinstance(self.update.jump, Enumerate) else self.update.jump._advice(acceptance_rate)
