"""The ways to update one Gibbs block."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core.adaptation import Adaptation, Nested
from jaxsamp.core.checks import evaluate
from jaxsamp.core.kernel import Info, State, as_info, as_kernel
from jaxsamp.core.noise import Noise
from jaxsamp.core.report import Report, Totals
from jaxsamp.core.status import Status, flag
from jaxsamp.core.tree import LogDensity, PyTree, is_float, select, size
from jaxsamp.jumps.base import conform
from jaxsamp.jumps.conditional import Enumerate, Exact
from jaxsamp.mcmc.acceptance import accept, choose
from jaxsamp.mcmc.metropolis import MetropolisHastings, state_at
from jaxsamp.mcmc.sweep import Update


class Block(Update):
    """A name, whose value is that entry of the position, or a tuple of names, whose value is a dict."""

    static = ("label",)

    def __init__(self, label: Any, update: Any) -> None:
        self.label, self.update = label, update

    @property
    def names(self) -> tuple[str, ...]:
        return self.label if isinstance(self.label, tuple) else (self.label,)

    def get(self, position: PyTree) -> PyTree:
        return (
            {name: position[name] for name in self.label}
            if isinstance(self.label, tuple)
            else position[self.label]
        )

    def put(self, position: PyTree, value: PyTree) -> PyTree:
        return position | (value if isinstance(self.label, tuple) else {self.label: value})

    def conditional(self, target: LogDensity, position: PyTree) -> LogDensity:
        return lambda value: evaluate(target, self.put(position, value))

    def draw(self, key: Array, position: PyTree) -> PyTree:
        """Call the user's sampler. For several names it may return a dict, or a tuple in their order."""
        value = self.update.sample(key, position)
        if (
            isinstance(self.label, tuple)
            and isinstance(value, tuple | list)
            and len(value) == len(self.label)
        ):
            value = dict(zip(self.label, value, strict=True))
        return conform(value, self.get(position), "sample")

    @contextlib.contextmanager
    def named_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if type(error) in (TypeError, ValueError):
                raise type(error)(f"In block {self.label!r}: {error}") from error
            error.add_note(f"This happened in block {self.label!r}.")
            raise

    def check(self, position: PyTree) -> None:
        if not isinstance(position, dict):
            raise TypeError(f"For js.gibbs the position must be a dict, but got {type(position).__name__}.")
        for name in self.names:
            if name not in position:
                raise ValueError(
                    f"Block {self.label!r} names {name!r}, but the position has only {list(position)}."
                )
        if not size(self.get(position)):
            raise ValueError(f"Block {self.label!r} holds no numbers. Leave it out of blocks.")
        with self.named_errors():
            self.check_value(position)

    def check_value(self, position: PyTree) -> None:
        """The part of `check` that depends on the kind of update."""

    def apply(self, target: Any, noise: PyTree, position: PyTree, logdensity: Any) -> tuple[PyTree, Any, Any]:
        with self.named_errors():
            value, logdensity, info = self.move(target, noise, position, logdensity)
        return self.put(position, value), logdensity, info

    def move(self, target: Any, noise: PyTree, position: PyTree, logdensity: Any) -> tuple[PyTree, Any, Info]:
        """As `apply`, but it returns the block's value alone."""
        raise NotImplementedError

    def report(self, states: State, totals: Totals) -> Report:
        moving = () if self.may_be_certain(states.position) else self.names
        own = self.own_report(State(self.get(states.position), states.logdensity), totals)
        return own._replace(fixed=set(states.position) - set(moving))

    def own_report(self, states: State, totals: Totals) -> Report:
        """The part of `report` that depends on the kind of update. The states hold the block's value alone."""
        return Report()

    def may_be_certain(self, position: PyTree) -> bool:
        """Whether this draws labels from their full conditional, so that one which never changes is not stuck."""
        return isinstance(getattr(self.update, "jump", self.update), Enumerate) or (
            isinstance(self.update, Exact) and not any(map(is_float, jax.tree.leaves(self.get(position))))
        )


class JumpBlock(Block):
    @property
    def reads_logdensity(self) -> bool:
        # A gradient depends on the other blocks, so it is computed afresh, and the value comes with it.
        return not self.update.uses_gradient

    def check_value(self, position: PyTree) -> None:
        self.update.check(self.get(position))

    def noise(self, state: State) -> PyTree:
        return self.update.noise(self.get(state.position)), Noise("log_uniform", (), state.logdensity.dtype)

    def move(self, target: Any, noise: PyTree, position: PyTree, logdensity: Any) -> tuple[PyTree, Any, Info]:
        kernel = MetropolisHastings(self.conditional(target, position), self.update)
        state, info = kernel.transition(noise, kernel.adopt(State(self.get(position), logdensity)))
        return state.position, state.logdensity, info

    def adaptation(self) -> Adaptation | None:
        inner = self.update.adaptation("metropolis")
        return inner and Nested(self, "update", inner)

    def own_state(self, target: Any, state: State) -> Any:
        kernel = MetropolisHastings(self.conditional(target, state.position), self.update)
        return kernel.adopt(State(self.get(state.position), state.logdensity))

    def own_report(self, states: State, totals: Totals) -> Report:
        return self.update.report(states, totals)


class ExactBlock(Block):
    def check_value(self, position: PyTree) -> None:
        jax.eval_shape(lambda: self.draw(jax.random.key(0), position))

    def move(self, target: Any, noise: Array, position: PyTree, logdensity: Any) -> tuple[PyTree, Any, Info]:
        value = self.draw(noise, position)
        is_finite = functools.reduce(jnp.logical_and, [jnp.isfinite(x).all() for x in jax.tree.leaves(value)])
        info = Info(flag(~is_finite, Status.INVALID_DRAW), is_finite.astype(jnp.float32), is_finite)
        return select(is_finite, value, self.get(position)), None, info


class ApproximateBlock(ExactBlock):
    @property
    def reads_logdensity(self) -> bool:
        return True

    def noise(self, state: State) -> PyTree:
        return Noise("key"), Noise("log_uniform", (), state.logdensity.dtype)

    def move(self, target: Any, noise: PyTree, position: PyTree, logdensity: Any) -> tuple[PyTree, Any, Info]:
        def log_g(to: PyTree, given: PyTree) -> Array:
            return evaluate(lambda value: self.update.log_prob(value, given), self.get(to), "log_prob")

        moved = self.put(position, self.draw(noise[0], position))
        proposed = state_at(self.conditional(target, position), self.get(moved), False)
        log_hastings = log_g(position, moved) - log_g(moved, position)
        state, info = accept(noise[1], State(self.get(position), logdensity), proposed, log_hastings)
        return state.position, state.logdensity, info


def enumerated_values(update: Any, value: Any) -> Array:
    """The values of an `Enumerate`, in the type of the block."""
    if not hasattr(value, "shape"):
        raise ValueError("Enumerate updates one array, so its block must be a single name that holds one.")
    if is_float(update.values) and not is_float(value):
        raise TypeError(
            f"values are floats, but the position holds {value.dtype}. Write its start as a float."
        )
    if not is_float(value) and np.any(np.array(update._limits).astype(value.dtype) != update._limits):
        raise ValueError(f"values do not all fit the position's {value.dtype}. Give its start a wider type.")
    return jnp.asarray(update.values).astype(value.dtype)


class EnumerateBlock(Block):
    def check_value(self, position: PyTree) -> None:
        value = self.get(position)
        enumerated_values(self.update, value)
        if value.shape != ():
            raise ValueError(
                f"Enumerate updates a scalar, but the block has shape {value.shape}. For independent entries "
                "write jumps.Elementwise(jumps.Enumerate(values), terms)."
            )

    def noise(self, state: State) -> Noise:
        return Noise("uniform", (), state.logdensity.dtype)

    def move(self, target: Any, noise: Array, position: PyTree, logdensity: Any) -> tuple[PyTree, Any, Info]:
        values = enumerated_values(self.update, self.get(position))
        logdensities = jax.vmap(self.conditional(target, position))(values)
        index, info = choose(noise, logdensities)
        return values[index], logdensities[index], info


class KernelBlock(Block):
    def noise(self, state: State) -> PyTree:
        return Noise("key"), Noise("key")

    def move(self, target: Any, noise: PyTree, position: PyTree, logdensity: Any) -> tuple[PyTree, Any, Info]:
        value, info = self.update.apply(_step_kernel, self.label, target, noise, position)
        # The kernel may run on its own form of the conditional, so its log density is not taken for the joint.
        return value, None, info


def _step_kernel(build: Any, label: Any, target: Any, keys: Any, position: PyTree) -> tuple[PyTree, Info]:
    """One step of the kernel that the user's function builds on a block's conditional."""
    block = Block(label, None)
    others = {name: value for name, value in position.items() if name not in block.names}
    try:
        kernel = as_kernel(build(block.conditional(target, position), others), "its result")
    except (TypeError, KeyError) as error:
        raise TypeError(
            f"a plain function is called as (conditional, others) and must return a kernel, but got {error!r}. "
            "If it draws from the full conditional, wrap it in jumps.Exact."
        ) from error
    state, info = kernel.step(keys[1], kernel.init(block.get(position), keys[0]))
    return conform(state.position, block.get(position), "The kernel"), as_info(info)
