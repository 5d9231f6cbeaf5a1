"""Whether a run of `infer` may stop, and if not, how much longer it needs."""

from typing import NamedTuple

import jax
import numpy as np

from jaxsamp.core.tree import PyTree
from jaxsamp.diagnostics.psis import pareto_k
from jaxsamp.run.summary import MAX_RHAT, MIN_ESS, constant, coordinate_names, some, tabulate
from jaxsamp.workflow.host import HostDensity


class Verdict(NamedTuple):
    """The draws must be `growth` times as many; `seen` says why. `ess` is the least bulk ESS."""

    growth: float
    ess: float
    seen: str

    @property
    def is_met(self) -> bool:
        return not self.seen


def judge(draws: PyTree, target_ess: float, may_be_constant: bool = False) -> Verdict:
    names, columns = coordinate_names(draws, 2), tabulate(draws)
    is_judged = ~constant(draws) if may_be_constant else np.ones(len(names), bool)
    if not is_judged.any():
        return Verdict(1.0, np.inf, "")
    least_tail = min(target_ess, max(MIN_ESS, target_ess / 2))
    # R-hat squared exceeds 1 by an amount that falls as 1 / n.
    needs = {
        "rhat": ((columns["rhat"] ** 2 - 1) / (MAX_RHAT**2 - 1), "R-hat is {:.3f}", f"at most {MAX_RHAT}"),
        "ess_bulk": (target_ess / columns["ess_bulk"], "bulk ESS is {:,.0f}", f"{target_ess:,.0f}"),
        "ess_tail": (least_tail / columns["ess_tail"], "tail ESS is {:,.0f}", f"{least_tail:,.0f}"),
    }
    growth, seen = 1.0, []
    for column, (ratios, text, wanted) in needs.items():
        ratios = np.where(is_judged, np.nan_to_num(ratios, nan=np.inf, posinf=np.inf), 0)
        if ratios[worst := ratios.argmax()] > 1:
            growth = max(growth, ratios[worst])
            seen.append(f"{text.format(columns[column][worst])} for {names[worst]} ({wanted} is needed)")
    return Verdict(growth, np.nan_to_num(columns["ess_bulk"][is_judged]).min(), "; ".join(seen))


def _has_power_tail(target: HostDensity, centre: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Whether, far out along each axis, the density falls too slowly to have a fourth moment."""
    rays = np.vstack([np.eye(len(centre)), np.ones(len(centre))]) * spreads
    near, far = (target.values(centre + length * np.vstack([rays, -rays])) for length in (1e2, 1e4))
    powers, overall = (near - far) / np.log(1e2), (target.values(centre[None]) - far) / np.log(1e4)
    # Code that clips its values levels off far out. A true power law is proper, and holds nearer in too.
    powers = np.where((powers > 1) & (overall < 2 * powers), powers, np.inf).reshape(2, -1)
    # A tail that is alike in all directions, as a multivariate t's is, must also outrun the growing volume.
    return (powers[:, :-1].min(0) < 4.9) | (powers.max() < len(centre) + 3.9)


def coordinates(draws: PyTree) -> np.ndarray:
    """All the draws of each coordinate, as a row."""
    leaves = [np.asarray(x, float) for x in jax.tree.leaves(draws)]
    return np.concatenate([x.reshape(x.shape[0] * x.shape[1], -1).T for x in leaves])


def _looks_heavy(x: np.ndarray, shape: float) -> np.ndarray:
    """Whether a few draws dominate each row, with a tail of more than that Pareto shape."""
    distances = np.abs(x - x.mean(1, keepdims=True))
    distances /= np.sqrt(np.mean(distances**2, 1, keepdims=True))
    is_heavy = (np.mean(distances**4, 1) > 15) & (distances.max(1) > 10)  # An exponential tail gives 9.
    for i in np.flatnonzero(is_heavy):
        is_heavy[i] = shape < pareto_k(np.log(distances[i])) < np.inf
    return is_heavy


def heavy_tails(draws: PyTree, kept: PyTree, target: HostDensity) -> str | None:
    """A warning for coordinates whose sd cannot be trusted. Ranks converge whether or not moments exist.

    A Pareto shape of 1/4 means no fourth moment, and suggests that the chains miss some of the tail. What is `kept`
    of sound chains is often skewed, so there the limit is 1/2, which means no variance.
    """
    x = coordinates(draws)
    is_heavy = _looks_heavy(x, 0.25) | _has_power_tail(target, np.median(x, 1), x.std(1))
    if not is_heavy.any() and kept is not draws:
        draws, is_heavy = kept, _looks_heavy(coordinates(kept), 0.5)
    if not is_heavy.any():
        return None
    return (
        f"The tails of {some(coordinate_names(draws, 2), is_heavy)} are so heavy that a few draws decide the sd, "
        "and the chains may not have reached their ends. Trust central quantiles rather than the mean and sd, or "
        "reparameterise."
    )
