"""Convergence of many short chains, in groups that share a start, on (coordinate, chain, draw) arrays.

Chains that have forgotten their starts are independent and alike, however short they are. So their means give
an error bar, and any difference between the groups beyond chance is a memory of the starts. See Margossian,
Hoffman, Sountsov, Riou-Durand, Vehtari and Gelman (2024), Nested R-hat.
"""

import numpy as np
from scipy import special

from jaxsamp.diagnostics import statistics


def _spreads(means: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """From (coordinate, chain) means, the variance between `count` superchains, and that within one."""
    groups = means.reshape(len(means), count, -1)
    return groups.mean(2).var(1, ddof=1), groups.var(2, ddof=1).mean(1)


def error(means: np.ndarray, count: int) -> np.ndarray:
    """The error of the grand mean, across superchains. A few may agree by luck, so the chains set a floor."""
    return np.sqrt(np.maximum(_spreads(means, count)[0] / count, means.var(1, ddof=1) / means.shape[1]))


def nested_rhat(means: np.ndarray, variances: np.ndarray, count: int) -> np.ndarray:
    """`statistics.nested_rhat`, from each chain's mean and unbiased variance."""
    between, within = _spreads(means, count)
    return np.sqrt(1 + between / (within + variances.mean(1)))


def memory(means: np.ndarray, count: int) -> np.ndarray:
    """The p-value of nested R-hat if the starts are forgotten, which is that of an analysis of variance."""
    between, within = _spreads(means, count)
    num_chains = means.shape[1]
    return special.fdtrc(count - 1, num_chains - count, between * (num_chains // count) / within)


def drift(changes: np.ndarray) -> np.ndarray:
    """The p-value of each chain's change over the run, if those have a mean of zero. All starts may share it."""
    count = changes.shape[1]
    return 2 * special.stdtr(count - 1, -np.abs(changes.mean(1)) * np.sqrt(count) / changes.std(1, ddof=1))


def table(x: np.ndarray, count: int) -> dict[str, np.ndarray]:
    """Every column of a summary, and the least p-values of `memory` and `drift` in the bulk and the spread."""
    columns = statistics.description(x)
    scores = statistics.normal_scores(x)
    ess = lambda values: np.fmin(
        values.var((1, 2)) / error(values.mean(2), count) ** 2, x[0].size * np.log10(x[0].size)
    )
    half = x.shape[2] // 2
    changes = [z[..., x.shape[2] - half :].sum(2) - z[..., :half].sum(2) for z in scores]
    checks = {
        "mcse": error(x.mean(2), count),
        "ess_bulk": ess(scores[0]),
        "ess_tail": np.minimum(*(ess((x <= columns[q][:, None, None]).astype(float)) for q in ("q5", "q95"))),
        "rhat": statistics.nested_rhat(x, count),
        "memory": np.fmin(*(memory(z.mean(2), count) for z in scores)),
        "drift": np.fmin(*map(drift, changes)),
    }
    is_valid = np.isfinite(x).all((1, 2)) & (x != x[:, :1, :1]).any((1, 2))
    return columns | {name: np.where(is_valid, column, np.nan) for name, column in checks.items()}


def table_of_moments(
    means: np.ndarray, variances: np.ndarray, last: np.ndarray | None, num_draws: int, count: int
) -> dict[str, np.ndarray]:
    """As `table`, from each chain's mean, variance and, if it is known, `last` draw, as (coordinate, chain)."""
    centre = means.mean(1, keepdims=True)
    squares = variances + (means - centre) ** 2
    # The root of a chain's mean square is much less skewed than the square, and the tests assume little skew.
    spread, mcse = np.sqrt(squares), error(means, count)
    drifts = np.full(len(means), np.nan)
    if last is not None and num_draws > 1:
        drifts = np.fmin(drift(last - means), drift((last - centre) ** 2 - squares))
    return {
        "mean": centre[:, 0],
        "sd": np.sqrt(squares.mean(1)),
        "mcse": mcse,
        "ess_bulk": squares.mean(1) / mcse**2,
        "rhat": nested_rhat(means, variances * num_draws / max(1, num_draws - 1), count),
        "memory": np.fmin(memory(means, count), memory(spread, count)),
        "drift": drifts,
    }
