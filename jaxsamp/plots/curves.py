"""The figures of importance weights, of a tuning and of an annealing."""

from typing import Any

import numpy as np

from jaxsamp.core.status import Status
from jaxsamp.importance.tuning.tune import Tuned
from jaxsamp.importance.weights import Weighted, pareto_limit
from jaxsamp.tempering.annealing import Annealed

_K_HAT = r"$\hat{k}$"
_MAX_POINTS = 2000  # More than this cannot be told apart on a line.


def _verdict(status: Any) -> str:
    return f"; status {Status(int(status)).name}" if status else ""


def _log_normalizer(estimate: Any) -> str:
    value, error = map(float, estimate)
    decimals = int(np.clip(1 - np.floor(np.log10(error)), 0, 6)) if 0 < error < np.inf else 3
    return f"log Z = {value:.{decimals}f} ± {error:.{decimals}f}"


def paint_weights(figure: Any, result: Weighted) -> None:
    log_weights, k = np.asarray(result.log_weights, np.float64), float(result.pareto_k)
    count, limit = len(log_weights), pareto_limit(len(log_weights))
    weights = np.exp(np.sort(log_weights[np.isfinite(log_weights)])[::-1] - np.nanmax(log_weights))
    if not len(weights):
        raise ValueError("No draw has a finite weight, so there is nothing to plot.")
    weights *= count / weights.sum()
    ranks = np.unique(np.geomspace(1, len(weights), _MAX_POINTS).round().astype(int))
    tail, share = figure.subplots(1, 2)

    # A Pareto tail of shape k is a line of slope -k. The fit sees only the largest weights, from this rank up.
    first = int(np.clip(min(count / 5, 3 * count**0.5), 1, len(weights)))
    top = ranks[ranks <= 10 * first]
    tail.loglog(top, weights[top - 1], ".", markersize=4, label="weights")
    for shape, style, name in ((k, "C1-", _K_HAT), (limit, "C3:", "the limit")):
        if 0 < shape < np.inf:
            ends = weights[first - 1] * np.array([first**shape, 1])
            tail.loglog([1, first], ends, style, label=f"slope of {name}, {shape:.2f}")
    highest = max(weights[0], weights[first - 1] * first**limit)
    tail.set_ylim(max(weights[top[-1] - 1] / 1.5, 1e-12 * highest), 1.5 * highest)
    tail.set(title="The largest weights", xlabel="rank", ylabel="weight / mean weight")
    tail.legend()

    share.semilogx(ranks, np.cumsum(weights)[ranks - 1] / count, label="weights")
    even = np.geomspace(1, count, 100)
    share.semilogx(even, even / count, ":", color="grey", label="if all were equal")
    share.set(title="Their share of the total", xlabel="number of largest weights", ylim=(0, 1.03))
    share.legend()
    figure.suptitle(
        f"{_K_HAT} = {k:.2f}{'' if k <= limit else ', above its limit'}; ESS {float(result.ess):,.0f} of {count:,}; "
        + _log_normalizer(result.log_normalizer)
    )


def paint_tuning(figure: Any, result: Tuned) -> None:
    history = np.asarray(result.history, np.float64)
    history, steps = np.where(np.isfinite(history), history, np.nan), np.arange(len(history))
    starts = steps[:: max(1, len(history) // 40)]
    mean = lambda values: (
        np.add.reduceat(np.nan_to_num(values), starts) / np.add.reduceat(~np.isnan(values), starts, dtype=int)
    )
    whole, end = figure.subplots(1, 2)
    for axes, first, title in ((whole, 0, "All steps"), (end, len(history) // 2, "The second half")):
        axes.plot(steps[first:], history[first:], linewidth=0.6, alpha=0.5, label="each step")
        axes.plot(mean(steps)[starts >= first], mean(history)[starts >= first], "C0", label="local mean")
        axes.set(title=title, xlabel="step")
    # From a poor start the objective falls by many orders of magnitude.
    if len(sizes := np.abs(history[~np.isnan(history)])) and sizes.max() > 100 * (
        usual := max(1, np.median(sizes))
    ):
        whole.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(usual)))
        whole.autoscale_view()
    whole.set_ylabel("objective")
    whole.legend()
    skipped = f"; {int(result.num_skipped):,} skipped" if result.num_skipped else ""
    figure.suptitle(
        f"{'Converged' if result.converged else 'Not converged'} after {len(history):,} steps{skipped}"
    )


def paint_annealing(figure: Any, result: Annealed) -> None:
    betas = np.asarray(result.betas, np.float64)
    betas = betas[: 1 + np.sum(betas < 1)]  # Ones pad a schedule that was made under jit.
    stages = np.arange(len(betas))
    linear, logarithmic = figure.subplots(1, 2, sharex=True)
    linear.plot(stages, betas, ".-")
    logarithmic.semilogy(stages[betas > 0], betas[betas > 0], ".-")
    linear.set(title="The schedule", xlabel="stage", ylabel="β")
    logarithmic.set(title="On a log scale", xlabel="stage")
    linear.locator_params("x", integer=True)
    figure.suptitle(
        f"{stages[-1]:,} stage{'s' * (len(stages) != 2)}, {int(result.num_evaluations):,} evaluations; "
        f"{_log_normalizer(result.log_normalizer)}{_verdict(result.status)}"
    )
