"""The kernel protocol: BlackJAX's `init` and `step`, plus optional hooks that runners and combinators use."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxsamp.core.noise import Noise, NoisePlan
from jaxsamp.core.status import Status, flag
from jaxsamp.core.tree import Node, PyTree, as_arrays, as_function
from jaxsamp.core.warmup import Clock

# Where an update sits in a composed kernel: a Gibbs block's name or names, or an index in `cycle` or `mix`.
Path: TypeAlias = tuple[Any, ...]


class State(NamedTuple):
    """A point and its log density."""

    position: PyTree
    logdensity: Array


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


class Kernel(Node):
    """A sampler. A subclass writes `init` and `transition`, and `noise` if it can name its random inputs."""

    def init(self, position: PyTree, rng_key: Array | None = None) -> Any:
        """The state at `position`."""
        raise NotImplementedError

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

    def _enter(self, state: State) -> Any:
        """This kernel's state at a point whose log density is known."""
        return self.init(state.position)

    def _prepared(
        self, state: Any, num_chains: int
    ) -> tuple["Kernel", Callable[[Any], Any], Callable[[Any], Any]]:
        """The same kernel as it runs fastest, perhaps on a state with fewer leaves, and the maps there and back."""
        return self, lambda state: state, lambda state: state

    def _start_tuning(self, position: PyTree, num_draws: int) -> PyTree:
        """All that warm-up will change, given `num_draws` over all chains. Without leaves, nothing adapts."""
        return None

    def _tune(self, tuning: PyTree, positions: PyTree, infos: Any, clock: Clock) -> PyTree:
        """Learn from one step of all chains, which lie along the last axis."""
        return tuning

    def _tuned(self, tuning: PyTree) -> "Kernel":
        """This kernel with what `tuning` has learnt."""
        return self

    def _advice(self, path: Path, acceptance_rate: float) -> str | None:
        """What to change, if that acceptance rate is a bad one for the update at `path`."""
        return None

    def _doubts(self, positions: PyTree) -> list[str]:
        """Warnings about the kernel itself, judged at the chains' `positions` after a run."""
        return []

    def _fixed_names(self, position: PyTree) -> set[str]:
        """The entries of a dict position that may rightly never move."""
        return set()


class Foreign(Kernel):
    """Any object with `init` and `step`, such as a BlackJAX algorithm."""

    _static = ("_takes_key",)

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


def updates(info: Any, path: Path = (), is_active: Any = True) -> Iterator[tuple[Path, Info, Any]]:
    """Each innermost update of a step: its path, its info, and whether it ran."""
    if isinstance(info, SweepInfo):
        for label, inner in info.blocks.items():
            yield from updates(inner, (*path, label), is_active & info.is_active[label])
    else:
        yield path, as_info(info), is_active


def describe(path: Path) -> str:
    """A path in words, such as "block 'mu' of kernel 1"."""
    return " of ".join(f"{'kernel' if isinstance(step, int) else 'block'} {step!r}" for step in path[::-1])
