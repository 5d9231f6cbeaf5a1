"""The kernel protocol: BlackJAX's `init` and `step`, and what runners and combinators may also ask."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsamp.core import tracing
from jaxsamp.core.adaptation import Adaptation
from jaxsamp.core.noise import Noise, NoisePlan
from jaxsamp.core.part import Part
from jaxsamp.core.report import Path, Report, Totals
from jaxsamp.core.status import Status, flag
from jaxsamp.core.tree import PyTree, as_arrays, as_function


class State(NamedTuple):
    """A point and its log density.

    >>> js.extend.State(2.0, -2.0).position
    2.0
    """

    position: PyTree
    logdensity: Any


class Info(NamedTuple):
    """What a Markov step did: a `Status` code, the probability of moving, and whether it moved."""

    status: Array
    acceptance_rate: Array
    is_accepted: Array


class SweepInfo(NamedTuple):
    """The `Info` of a composed step. `blocks` has each update's own info, and `is_active` says which ran."""

    status: Array
    acceptance_rate: Array
    is_accepted: Array
    blocks: dict[Any, Any]
    is_active: dict[Any, Array]


class Kernel(Part):
    """A sampler. A subclass writes `init` and `transition`; the other methods are optional.

    It is a pytree of its attributes. Hold a function as `as_function(function, name)`, and name in the class
    attribute `static` whatever else is not an array. `replace(**changes)` makes an altered copy.

    A state has `.position` and `.logdensity`. An info may have `.status`, `.acceptance_rate` and `.is_accepted`,
    and `.statistics`: a pytree of numbers that `js.sample` sums for `report`.
    """

    def init(self, position: PyTree, rng_key: Array | None = None) -> Any:
        """The state at `position`."""
        raise NotImplementedError

    @tracing.entry_point
    def step(self, rng_key: Array, state: Any) -> tuple[Any, Any]:
        """The next state, and an info that says what happened."""
        if not hasattr(state, "position"):
            raise TypeError(
                "Call step(key, state), with a state from init(position) or from an earlier step."
            )
        return self.transition(NoisePlan(self.noise(state)).draw(rng_key), state)

    def noise(self, state: Any) -> PyTree:
        """The random inputs of a step, as a pytree of `Noise`. Only shapes and types of `state` are read."""
        return Noise("key")

    def transition(self, noise: PyTree, state: Any) -> tuple[Any, Any]:
        """`step` with its random inputs given, and so deterministic."""
        raise NotImplementedError

    def adopt(self, state: State) -> Any:
        """`init` at a point whose log density is known, as when another kernel has just moved the chain."""
        return self.init(state.position)

    def adaptation(self) -> Adaptation | None:
        """What tunes this kernel in warm-up, if anything does. Its `final` returns a kernel."""
        return None

    def report(self, states: Any, totals: Totals) -> Report:
        """What to say of a finished run. It is never traced.

        `states` are the chains' last, on the first axis; within `cycle` or `mix` they are plain `State`s. `totals`
        has the `num_steps` of all chains after warm-up, their mean `acceptance_rate`, and each chain's summed
        `statistics`.
        """
        return Report()

    def packed(self, state: Any) -> tuple["Kernel", Callable[[Any], Any], Callable[[Any], Any]]:
        """The same kernel on a state with fewer leaves, which runs faster, and the maps there and back.

        Its noise and its adaptation's tuning must be those of this kernel.
        """
        return self, lambda state: state, lambda state: state


class Foreign(Kernel):
    """Any object with `init` and `step`, such as a BlackJAX algorithm."""

    static = ("_takes_key",)

    def __init__(self, algorithm: Any) -> None:
        parameters = inspect.signature(algorithm.init).parameters.values()
        self._takes_key = len(parameters) > 1 or any(p.kind is p.VAR_POSITIONAL for p in parameters)
        self._init = as_function(algorithm.init, "kernel.init")
        self._step = as_function(algorithm.step, "kernel.step")

    def init(self, position: PyTree, rng_key: Array | None = None) -> Any:
        position = as_arrays(position)
        state = self._init(position, rng_key) if self._takes_key else self._init(position)
        if not (hasattr(state, "position") and hasattr(state, "logdensity")):
            raise TypeError(
                f"A kernel's state needs .position and .logdensity; {type(state).__name__} lacks one."
            )
        return as_arrays(state)

    def step(self, rng_key: Array, state: Any) -> tuple[Any, Info]:
        state, info = self._step(rng_key, state)
        ours = as_info(info)
        status = jnp.maximum(ours.status, flag(~jnp.isfinite(state.logdensity), Status.INVALID_STATE))
        status = jnp.maximum(status, flag(getattr(info, "is_divergent", False), Status.DIVERGENCE))
        return as_arrays(state), ours._replace(status=status)

    def transition(self, noise: Array, state: Any) -> tuple[Any, Info]:
        return self.step(noise, state)


def as_kernel(kernel: Any, name: str = "kernel") -> Kernel:
    if isinstance(kernel, Kernel):
        return kernel
    if not (callable(getattr(kernel, "init", None)) and callable(getattr(kernel, "step", None))):
        raise TypeError(
            f"{name} must have init and step, but got {type(kernel).__name__}. "
            "Make one from a log density with js.metropolis_hastings(logdensity, jump)."
        )
    return Foreign(kernel)


def as_info(info: Any) -> Info:
    """Any kernel's info as an `Info`. A kernel that tells nothing of acceptance always moves."""
    is_accepted = jnp.asarray(getattr(info, "is_accepted", True), bool)
    rate = jnp.asarray(getattr(info, "acceptance_rate", is_accepted), jnp.float32)
    return Info(jnp.asarray(getattr(info, "status", 0), jnp.int32), jnp.mean(rate), jnp.any(is_accepted))


def innermost(info: Any, path: Path = (), is_active: Any = True) -> Iterator[tuple[Path, Any, Any]]:
    """Each innermost update of a step: its path, its own info, and whether it ran."""
    if isinstance(info, SweepInfo):
        for label, inner in info.blocks.items():
            yield from innermost(inner, (*path, label), is_active & info.is_active[label])
    else:
        yield path, info, is_active


def updates(info: Any) -> Iterator[tuple[Path, Info, Any]]:
    """`innermost`, with each info as an `Info`."""
    return ((path, as_info(own), is_active) for path, own, is_active in innermost(info))


def describe(path: Path) -> str:
    """A path in words, such as "block 'mu' of kernel 1"."""
    return " of ".join(f"{'kernel' if isinstance(step, int) else 'block'} {step!r}" for step in path[::-1])
