"""Counting a Hamiltonian jump's divergences, and saying where they happen."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core.report import Report
from jaxsamp.core.tree import PyTree, named_leaves

# Refined steps can keep a chain moving through a stiff place. They no longer do once this share of its steps diverge.
_MAX_SHARE = 0.25
# A coordinate is named if it is at least this part as far out as the furthest, in its own standard deviations.
_NAMED, _MAX_NAMED = 0.6, 3


class Counts(NamedTuple):
    """What a run sums over its trajectories. A fault is a divergence of the finest steps in use."""

    gradients: Any
    divergences: Any
    faults: Any
    start: Any
    divergent_start: Any


def count(start: Array, num_steps: Array, is_divergent: Array, is_fault: Array) -> Counts:
    return Counts(num_steps, is_divergent, is_fault, start, jnp.where(is_divergent, start, 0))


def report(counts: Counts, num_trajectories: int, like: PyTree, spread: Any) -> Report:
    """`counts` has the chains on its first axis, and `spread` is a rough standard deviation of each coordinate."""
    cost = f"A trajectory took {counts.gradients.sum() / num_trajectories:.1f} gradients on average."
    if not (total := int(counts.divergences.sum())):
        return Report(notes=[f"{cost} None diverged."])
    where = _where(counts, num_trajectories, like, spread)
    found = f"{total:,} of {num_trajectories:,} trajectories diverged, {where}."
    shares = counts.divergences * len(counts.divergences) / num_trajectories
    if counts.faults.any():
        cause = "The smallest steps in use diverge too, so the draws may miss part of the target."
    elif shares.max() > _MAX_SHARE:
        cause = f"Chain {shares.argmax()} is caught there, with {shares.max():.0%} of its own."
    else:
        return Report(
            notes=[cost, f"{found} Trajectories with smaller steps did not, so that part is reached."]
        )
    remedy = "If that is the scale of a hierarchy, write the hierarchy in non-centred form, or use js.infer."
    return Report(notes=[cost], warnings=[f"{found} {cause} {remedy}"])


def _where(counts: Counts, num_trajectories: int, like: PyTree, spread: Any) -> str:
    """The coordinates in which divergent trajectories start furthest from the others."""
    there, overall = (
        counts.divergent_start.sum(0) / counts.divergences.sum(),
        counts.start.sum(0) / num_trajectories,
    )
    distances = np.nan_to_num(np.abs(there - overall) / spread)
    names = [
        f"{name}[{','.join(map(str, index))}]" if index else name
        for name, leaf in named_leaves(like)
        for index in np.ndindex(leaf.shape)
    ]
    furthest = [i for i in np.argsort(-distances)[:_MAX_NAMED] if distances[i] >= _NAMED * distances.max()]
    places = (f"{names[i]} is about {there[i]:.3g} (its mean is {overall[i]:.3g})" for i in furthest)
    return "typically from where " + " and ".join(places)
