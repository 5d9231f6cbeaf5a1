"""The Gibbs block whose entries are conditionally independent, and so are all updated at once."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsamp.core.adaptation import Adaptation, Clock, Nested
from jaxsamp.core.fusion import stored
from jaxsamp.core.kernel import Info, State
from jaxsamp.core.noise import Noise
from jaxsamp.core.report import Report, Totals
from jaxsamp.core.tree import PyTree, float_dtype, size
from jaxsamp.jumps.base import Evaluate, Move
from jaxsamp.jumps.conditional import Enumerate
from jaxsamp.jumps.covariance import rescale
from jaxsamp.jumps.gaussian import Gaussian
from jaxsamp.mcmc.acceptance import accept, choose
from jaxsamp.mcmc.blocks import Block, enumerated_values
from jaxsamp.mcmc.metropolis import GradientState, annotate, as_move

_ENTRIES = "jaxsamp_entries"


def _in_line(tree: PyTree, shape: tuple[int, ...]) -> PyTree:
    """The leading axes of entries, which have that shape, as one."""
    return jax.tree.map(lambda leaf: leaf.reshape(math.prod(shape), *leaf.shape[len(shape) :]), tree)


def _propose_each(jump: Any, axes: Any, noise: PyTree, current: Any, evaluate: Evaluate) -> Move:
    """Run a jump on every entry, along the first axis. `axes` are those of the jump and its noise.

    The jump asks for the state of one entry, but terms come for all at once. So the entries pool their questions,
    and each takes its own part of the answer.
    """

    def evaluate_entry(entry: PyTree) -> Any:
        states = evaluate(lax.all_gather(entry, _ENTRIES))
        own = jax.tree.map(lambda leaf: leaf[lax.axis_index(_ENTRIES)], states._replace(position=None))
        return own._replace(position=entry)

    propose = lambda jump, noise, state: as_move(jump.propose(noise, state, evaluate_entry), state)
    return jax.vmap(propose, (*axes, 0), axis_name=_ENTRIES)(jump, noise, current)


class _ScaleAdaptation(Adaptation):
    """Tunes a Gaussian jump's scale for each entry."""

    def __init__(self, jump: Gaussian) -> None:
        self.jump = jump

    def init(self, state: State, num_chains: int, num_draws: int) -> PyTree:
        return self.jump._scale_like(state.position)

    def update(self, tuning: PyTree, states: State, infos: Info, clock: Clock) -> PyTree:
        rates = infos.acceptance_rate
        target = self.jump._target_rate(size(tuning) // size(rates[..., 0]))
        lined_up = lambda scale: jnp.expand_dims(rates, tuple(range(rates.ndim - 1, scale.ndim)))
        return jax.tree.map(lambda scale: rescale(scale, lined_up(scale), target, clock), tuning)

    def final(self, tuning: PyTree) -> Gaussian:
        return self.jump.replace(_scale=tuning)


class _EntryAdaptation(Adaptation):
    """Runs any other jump's own adaptation once for each entry."""

    def __init__(self, block: "ElementwiseBlock") -> None:
        self.block = block

    def _each(self, function: Callable[..., Any], *args: Any) -> Any:
        own = lambda jump, *args: function(jump.adaptation("metropolis"), *args)
        return jax.vmap(own, (0 if self.block.update._is_stacked else None, *[0] * len(args)))(
            self.block.update.jump, *args
        )

    def init(self, state: Any, num_chains: int, num_draws: int) -> PyTree:
        return self._each(lambda own, state: own.init(state, num_chains, num_draws), state)

    def update(self, tuning: PyTree, states: Any, infos: Any, clock: Clock) -> PyTree:
        rates = infos.acceptance_rate
        infos = infos._replace(status=jnp.broadcast_to(infos.status, rates.shape))
        infos = _in_line(infos, rates.shape[:-1])
        return self._each(lambda own, *args: own.update(*args, clock), tuning, states, infos)

    def final(self, tuning: PyTree) -> "ElementwiseBlock":
        jumps = self._each(lambda own, tuning: own.final(tuning), tuning)
        return self.block.replace(update=self.block.update.replace(jump=jumps, _is_stacked=True))


class ElementwiseBlock(Block):
    """Its info has an acceptance rate for each entry, and the worst status of any."""

    @property
    def _one_jump(self) -> Any:
        return (
            jax.tree.map(lambda leaf: leaf[0], self.update.jump)
            if self.update._is_stacked
            else self.update.jump
        )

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
        (terms, entry), jump = self._layout(position), self._one_jump
        if isinstance(jump, Enumerate):
            enumerated_values(jump, entry)
            if entry.shape != ():
                raise ValueError(
                    f"Enumerate needs a term for every number, but terms has shape {terms.shape}."
                )
        else:
            jump.check(entry)
            if isinstance(jump, Gaussian):
                jump._scale_like(self.get(position))

    def noise(self, state: State) -> PyTree:
        terms, entry = self._layout(state.position)
        if isinstance(self.update.jump, Enumerate):
            return Noise("uniform", terms.shape, terms.dtype)
        request = self._one_jump.noise(entry), Noise("log_uniform", (), terms.dtype)
        return jax.tree.map(lambda noise: noise.repeated(terms.shape), request)

    def move(self, target: Any, noise: PyTree, position: PyTree, logdensity: Any) -> tuple[PyTree, Any, Info]:
        step = self._enumerate if isinstance(self.update.jump, Enumerate) else self._metropolis
        value, info = step(noise, position)
        return value, None, info._replace(status=jnp.max(info.status))

    def _enumerate(self, u: Array, position: PyTree) -> tuple[Array, Info]:
        value = self.get(position)
        values = enumerated_values(self.update.jump, value)
        index, info = choose(u, jax.vmap(lambda v: self.terms(position, jnp.full_like(value, v)))(values))
        return values[index], info

    def _states(self, position: PyTree, value: PyTree) -> Any:
        """Every entry's state, when the block has that value."""
        terms = functools.partial(self.terms, position)
        if not self.update.jump.uses_gradient:
            return State(value, stored(terms(value), value))
        values, pull_back = jax.vjp(terms, value)
        return GradientState(value, stored(values, value), pull_back(jnp.ones_like(values))[0])

    def _metropolis(self, noise: PyTree, position: PyTree) -> tuple[PyTree, Any]:
        (jump_noise, log_u), jump = noise, self.update.jump
        in_line = functools.partial(_in_line, shape=log_u.shape)
        in_shape = lambda tree: jax.tree.map(lambda x: x.reshape(log_u.shape + x.shape[1:]), tree)

        current = self._states(position, self.get(position))
        jump_axes = jax.tree.map(lambda _: 0 if self.update._is_stacked else None, jump)
        if isinstance(jump, Gaussian):
            jump = jump.replace(_scale=in_line(jump._scale_like(current.position)))
            jump_axes = jump_axes.replace(_scale=0)
        request = self._one_jump.noise(jax.tree.map(lambda leaf: leaf[0], in_line(current.position)))
        noise_axes = jax.tree.map(lambda own: None if own.shared else 0, request)
        jump_noise = jax.tree.map(lambda own, x: x if own.shared else in_line(x), request, jump_noise)

        evaluate = lambda values: in_line(self._states(position, in_shape(values)))
        move = in_shape(_propose_each(jump, (jump_axes, noise_axes), jump_noise, in_line(current), evaluate))
        moved, info = accept(log_u, current, move.state, move.log_hastings)
        return moved.position, annotate(info, move._replace(statistics=None), current)

    def adaptation(self) -> Adaptation | None:
        jump = self._one_jump
        if isinstance(jump, Enumerate) or jump.adaptation("metropolis") is None:
            return None
        if isinstance(jump, Gaussian):
            return Nested(self, "update", Nested(self.update, "jump", _ScaleAdaptation(jump)))
        return _EntryAdaptation(self)

    def own_state(self, target: Any, state: State) -> Any:
        value = self.get(state.position)
        if isinstance(self.update.jump, Gaussian):
            return State(value, state.logdensity)
        states = self._states(state.position, value)
        return _in_line(states, states.logdensity.shape)

    def own_report(self, states: State, totals: Totals) -> Report:
        return Report() if isinstance(self.update.jump, Enumerate) else self._one_jump.report(states, totals)
