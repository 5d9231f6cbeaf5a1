"""Gibbs and Metropolis-within-Gibbs."""

from collections.abc import Mapping
from typing import Any

from jaxsamp.core.checks import check_choice
from jaxsamp.core.kernel import Kernel
from jaxsamp.core.tree import LogDensity, as_function
from jaxsamp.jumps import Approximate, Elementwise, Enumerate, Exact
from jaxsamp.jumps.base import Jump, as_jump
from jaxsamp.mcmc.blocks import ApproximateBlock, Block, EnumerateBlock, ExactBlock, JumpBlock, KernelBlock
from jaxsamp.mcmc.elementwise import ElementwiseBlock
from jaxsamp.mcmc.sweep import Sweep

_BLOCKS: dict[type, type[Block]] = {
    Jump: JumpBlock,
    Exact: ExactBlock,
    Approximate: ApproximateBlock,
    Enumerate: EnumerateBlock,
    Elementwise: ElementwiseBlock,
}


class Gibbs(Sweep):
    _updates: tuple[Block, ...]

    @property
    def blocks(self) -> dict[Any, Any]:
        """Each block's update, as given or tuned."""
        return {block.label: block.update for block in self._updates}


def _block(label: Any, update: Any) -> Block:
    names = label if isinstance(label, tuple) else (label,)
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ValueError(f"A key of blocks must be a name or a tuple of distinct names, but got {label!r}.")
    for kind, block in _BLOCKS.items():
        if isinstance(update, kind):
            return block(label, update)
    if hasattr(update, "step"):
        raise TypeError(
            f"Block {label!r} was given a kernel, whose target could not follow the other blocks. "
            "Give a function that builds it: lambda conditional, others: kernel."
        )
    if callable(update) and not isinstance(update, type):
        return KernelBlock(label, as_function(update, "update"))
    return JumpBlock(label, as_jump(update, f"The update of block {label!r}"))


def gibbs(logdensity: LogDensity, blocks: Mapping[Any, Any], *, scan: str = "systematic") -> Kernel:
    """A kernel that updates a dict position block by block, each given the rest.

    Args:
        logdensity: The joint log density, up to a constant.
        blocks: Maps a name, or a tuple of names, to an update. Names left out stay fixed. An update is any
            of `js.jumps`, or `lambda conditional, others: kernel` for any kernel on the block's conditional
            log density. The value of a tuple of names is a dict of those names.
        scan: "systematic" takes the blocks in order, "permuted" in a fresh random order, and "random" takes
            one block a step.

    `info.blocks` has each block's own info, and `kernel.blocks` its update.

    >>> f = lambda p: -p["mu"] ** 2 / 2 - (p["x"] - p["mu"]) ** 2 / 2
    >>> draw_x = lambda key, p: p["mu"] + jax.random.normal(key)
    >>> kernel = js.gibbs(f, {"mu": js.jumps.RandomWalk(), "x": js.jumps.Exact(draw_x)})
    >>> state, info = kernel.step(jax.random.key(0), kernel.init({"mu": 0.0, "x": 0.0}))
    >>> float(info.blocks["x"].acceptance_rate)
    1.0

    Reference: Gelfand and Smith (1990), Sampling-based approaches to calculating marginal densities.
    """
    check_choice(scan, "scan", ("systematic", "random", "permuted"))
    if not isinstance(blocks, Mapping):
        raise TypeError(f"blocks must be a dict from names to updates, but got {type(blocks).__name__}.")
    if not blocks:
        raise ValueError("blocks must hold at least one block.")
    updates: dict[Any, Any] = {label: _block(label, update) for label, update in blocks.items()}
    return Gibbs(as_function(logdensity, "logdensity"), updates, scan)
