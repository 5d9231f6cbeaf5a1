"""The kernel protocol: BlackJAX's `init` and `step`, plus optional hooks that runners and combinators use."""

from typing import Any, NamedTuple

from jax import Array

from jaxsamp.core.noise import Noise, draw_noise
from jaxsamp.core.tree import Node, PyTree


class State(NamedTuple):
    """A point and its log density."""

    position: PyTree
    logdensity: Array


class Info(NamedTuple):
    """What a Markov step did: a `Status` code, the probability of moving, and whether it moved."""

    status: Array
    acceptance_rate: Array
    is_accepted: Array


class Kernel(Node):
    """A sampler. A subclass writes `init` and `transition`, and `noise` if it can name its random inputs."""

    def init(self, position: PyTree, rng_key: Array | None = None) -> Any:
        """The state at `position`."""
        raise NotImplementedError

    def step(self, rng_key: Array, state: Any) -> tuple[Any, Any]:
        """The next state, and an info that says what happened."""
        return self.transition(draw_noise(rng_key, self.noise(state)), state)

    def noise(self, state: Any) -> PyTree:
        """The random inputs of a step, as a pytree of `Noise`. Only shapes and types of `state` are read."""
        return Noise("key")

    def transition(self, noise: PyTree, state: Any) -> tuple[Any, Any]:
        """`step` with its random inputs given, and so deterministic."""
        raise NotImplementedError
