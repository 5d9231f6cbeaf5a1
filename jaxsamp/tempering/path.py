"""The path q(x) r(x)^β from the proposal q at β = 0 to the target at β = 1, where r = target / q."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxsamp.core.checks import evaluate
from jaxsamp.core.fusion import stored
from jaxsamp.core.kernel import Kernel, as_kernel
from jaxsamp.core.tree import LogDensity, Node, PyTree, as_function, is_float, named_leaves
from jaxsamp.exact.target import Tilted, is_base_of
from jaxsamp.proposals.base import as_proposal, draw_like

KernelFactory: TypeAlias = Callable[[LogDensity], Any]

LEAK = (
    "The proposal misses part of the target, which goes on past the edge of the proposal's support. The result is "
    "that of the part inside. Widen the proposal; or, if the edge is meant, make logdensity -inf beyond it."
)


class Point(NamedTuple):
    """A position with log q and log r, which give its log density at every β."""

    position: PyTree
    log_base: Array
    log_ratio: Array

    def tempered(self, beta: Any) -> Array:
        """For β > 0."""
        return self.log_base + beta * self.log_ratio


class Particle(NamedTuple):
    """A kernel's state that remembers log r, so that a change of β costs no evaluation."""

    position: PyTree
    logdensity: Any
    log_base: Any
    log_ratio: Any

    @classmethod
    def at(cls, point: Point, beta: Any) -> "Particle":
        return cls(point.position, point.tempered(beta), point.log_base, point.log_ratio)

    @property
    def point(self) -> Point:
        return Point(self.position, self.log_base, self.log_ratio)


class Path(Node):
    _static = ("is_tilt",)

    def __init__(self, logdensity: LogDensity, proposal: Any) -> None:
        if proposal is None and not isinstance(logdensity, Tilted):
            raise TypeError(
                "proposal is needed, unless logdensity is made by js.tilt(base, log_ratio). Give the prior, or "
                "any distribution that is wide enough to cover every mode."
            )
        self.logdensity = as_function(logdensity, "logdensity")
        self.proposal = as_proposal(getattr(logdensity, "base", None) if proposal is None else proposal)
        self.is_tilt = is_base_of(self.proposal, logdensity)

    def point(self, position: PyTree) -> Point:
        """One evaluation of the target. Outside the proposal's support log r is -inf."""
        log_base = self.proposal.log_prob(position)
        is_inside = log_base != -jnp.inf
        if isinstance(self.logdensity, Tilted) and self.is_tilt:
            log_ratio = evaluate(self.logdensity.log_ratio, position, "log_ratio")
        else:
            log_target = evaluate(self.logdensity, position)
            log_ratio = log_target - jnp.where(is_inside, log_base, 0).astype(log_target.dtype)
        log_ratio = jnp.where(is_inside, log_ratio, -jnp.inf)
        return Point(
            position, stored(log_base.astype(log_ratio.dtype), position), stored(log_ratio, position)
        )

    def kernel(self, factory: KernelFactory, beta: Array) -> Kernel:
        """The user's kernel for the density at `beta`."""
        return as_kernel(factory(Tempered(self, beta)), "The result of kernel(logdensity)")


class Tempered(Node):
    """The log density at one β."""

    def __init__(self, path: Path, beta: Array) -> None:
        self.path, self.beta = path, beta

    def __call__(self, position: PyTree) -> Array:
        return self.path.point(position).tempered(self.beta)


def as_factory(kernel: Any, path: Path) -> KernelFactory | None:
    """The argument `kernel`. None stands for the default, which moves only floats."""
    example = "kernel=lambda logdensity: js.metropolis_hastings(logdensity, js.jumps.IntegerWalk())"
    if kernel is None:
        for name, leaf in named_leaves(draw_like(path.proposal), "position"):
            if not is_float(leaf):
                raise TypeError(
                    f"The default kernel moves only floats, but {name} is {leaf.dtype}. Pass one, such as {example}."
                )
        return None
    if hasattr(kernel, "step") or not callable(kernel):
        raise TypeError(
            f"kernel must be a function from a tempered log density to a kernel, as in {example}, but got "
            f"{type(kernel).__name__}."
        )
    return as_function(kernel, "kernel")


def take(tree: PyTree, index: Any) -> PyTree:
    """Entries of every leaf's first axis."""
    return jax.tree.map(lambda leaf: leaf[index], tree)
