"""Whether a run has converged, and if not, why."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsamp.core.tree import PyTree
from jaxsamp.diagnostics import circular, statistics, superchains

MAX_RHAT = 1.01
MIN_ESS = 400
# The chance that superchains which have converged fail a test all the same, over all coordinates.
_FALSE_ALARMS = 1e-3
# With this many chains the ESS can suffice while each chain is still too short for R-hat.
_MANY_CHAINS = 100
_COLUMNS = ("mean", "sd", "q5", "q50", "q95", "mcse", "ess_bulk", "ess_tail", "rhat")
_USE_SUPERCHAINS = (
    "For a verdict on many short chains, pass 16 or so starts as positions, spread as widely as the target, and a "
    "multiple of that as num_chains. Each start then begins a superchain, and nested R-hat compares them."
)

Columns = dict[str, np.ndarray]


class Design(NamedTuple):
    """How the chains began: in `num_superchains` groups, or 0 if not so, and whether all at about one point."""

    num_chains: int
    num_superchains: int = 0
    is_one_start: bool = False

    @classmethod
    def of(cls, starts: PyTree, ends: PyTree) -> "Design":
        """From the distinct starts, or None for one, and every chain's last position."""
        ends = _by_coordinate(ends)
        num_chains = ends.shape[1]
        if starts is None:
            return cls(num_chains, 0, True)
        starts = _by_coordinate(starts)
        count = starts.shape[1]
        # If a full memory of the starts would be lost in a superchain's noise, they are as good as one.
        if not np.any(starts.var(1) * num_chains / count > ends.var(1) * (count < num_chains)):
            return cls(num_chains, 0, True)
        return cls(num_chains, count if count < num_chains else 0)


def _by_coordinate(chains_first: PyTree) -> np.ndarray:
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(chains_first)]
    return np.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1).T


def some(names: list[str], is_hit: np.ndarray) -> str:
    hit = [name for name, flag in zip(names, is_hit, strict=True) if flag]
    return ", ".join(hit[:3]) + (f" and {len(hit) - 3} more" if len(hit) > 3 else "")


def constant(draws: PyTree) -> np.ndarray:
    """Whether each coordinate has one value in all chains and draws."""
    leaves = map(np.asarray, jax.tree.leaves(draws))
    return np.concatenate([(leaf == leaf[:1, :1]).all((0, 1)).ravel() for leaf in leaves])


def tabulate(draws: PyTree, num_superchains: int = 0, periods: circular.Periods = ()) -> Columns:
    """The columns of a summary, and for superchains also the p-values "memory" and "drift"."""
    table = (lambda x: superchains.table(x, num_superchains)) if num_superchains else statistics.table
    parts = [
        statistics.in_batches(table, leaf) for leaf in jax.tree.leaves(circular.unwrapped(draws, periods))
    ]
    keys = (*_COLUMNS, "memory", "drift") if num_superchains else _COLUMNS
    columns = {key: np.concatenate([part[key].ravel() for part in parts]) for key in keys}
    return circular.with_columns(columns, draws, periods) if periods else columns


@np.errstate(all="ignore")
def tabulate_moments(means: PyTree, variances: PyTree, last: PyTree, num_draws: int, count: int) -> Columns:
    """What the spread between chains, or between `count` superchains, can tell without the draws."""
    mean, variance = _by_coordinate(means), _by_coordinate(variances)
    if count:
        last = None if last is None else _by_coordinate(last)
        return superchains.table_of_moments(mean, variance, last, num_draws, count)
    within, num_chains = variance.mean(1), mean.shape[1]
    between = mean.var(1) * num_chains / (num_chains - 1)
    return {
        "mean": mean.mean(1),
        "sd": np.sqrt(within + mean.var(1)),
        "mcse": np.sqrt(between / num_chains),
        "rhat": np.sqrt((1 + between / within) * (num_draws - 1) / num_draws),
    }


def _of_superchains(names: list[str], columns: Columns) -> list[str]:
    level, found = _FALSE_ALARMS / (4 * len(names)), []  # There are two tests of each kind.
    if np.any(hit := columns["memory"] < level):
        found.append(
            f"The superchains disagree on {some(names, hit)}, by more than chance: nested R-hat reaches "
            f"{columns['rhat'][hit].max():.3f}. The chains still remember their starts, so raise num_warmup. If "
            "that does not help, they may be in different modes: try js.infer or js.anneal."
        )
    if np.any(hit := columns["drift"] < level):
        found.append(f"The chains are still drifting in {some(names, hit)}. Raise num_warmup.")
    return found


def _of_chains(names: list[str], columns: Columns, design: Design, is_unchecked: bool) -> list[str]:
    hit, is_many = columns["rhat"] > MAX_RHAT, design.num_chains >= _MANY_CHAINS
    if not hit.any():
        return [_USE_SUPERCHAINS] if is_many and is_unchecked else []
    value = f"R-hat reaches {columns['rhat'][hit].max():.3f}, above {MAX_RHAT}"
    if is_many and design.is_one_start:
        return [
            f"There is no verdict on {some(names, hit)}: {value}, but it does so whenever each chain is short, "
            f"however well they have mixed. {_USE_SUPERCHAINS} Or run fewer chains for longer."
        ]
    return [
        f"The chains disagree on {some(names, hit)}: {value}. Run longer (raise num_warmup, num_draws or thin). If "
        "it stays high, the chains may be in different modes: try js.infer, or reparameterise."
        + f" Each chain may also just be short. {_USE_SUPERCHAINS}"
        * is_many
    ]


def problems(names: list[str], columns: Columns, design: Design, is_fixed: Any) -> list[str]:
    """Why these columns do not show convergence. It is empty if they do."""
    if "ess_bulk" not in columns:
        return [
            "With store=False convergence cannot be checked from these starts: this MCSE and R-hat only compare "
            f"the chains' means, and miss a drift that all chains share. {_USE_SUPERCHAINS}"
        ]
    ess, found = np.minimum(columns["ess_bulk"], columns.get("ess_tail", np.inf)), []
    if np.any(hit := ~np.isfinite(columns["mean"])):
        found.append(f"Some draws of {some(names, hit)} are not finite. Check the record function.")
    if np.any(hit := ~hit & np.isnan(ess) & ~is_fixed):
        reason = "never moved" if design.num_superchains else "never moved, or had fewer than 4 draws"
        found.append(f"{some(names, hit)} {reason}, so nothing can be said of convergence.")
    if design.num_superchains:
        found += _of_superchains(names, columns)
    else:
        found += _of_chains(names, columns, design, bool(hit.any()))
    if np.any(hit := ess < MIN_ESS):
        found.append(
            f"There are too few effective draws of {some(names, hit)}: ESS falls to {ess[hit].min():.0f}, below "
            f"{MIN_ESS}. Run longer, or add chains."
        )
    return found
