"""The result of a Markov chain run."""

import importlib
import warnings
from collections import OrderedDict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsamp.core.report import Path, Report, Totals, nest
from jaxsamp.core.status import SamplingError, Status
from jaxsamp.core.tree import Node, PyTree, float_dtype, is_traced, named_leaves
from jaxsamp.run import messages
from jaxsamp.run.engine import Chains
from jaxsamp.run.store import as_result
from jaxsamp.run.summary import Summary, summarize_draws, summarize_moments
from jaxsamp.run.tally import RATE_UNIT


class Continuation(Node):
    """What `resume` needs, besides the kernel and the chains."""

    _static = ("thin", "mesh")

    def __init__(self, record: Any, seed: Any, step: Any, tuning: PyTree, thin: int, mesh: Any) -> None:
        self.record, self.seed, self.step, self.tuning = record, seed, step, tuning
        self.thin, self.mesh = thin, mesh


Sequel = Continuation


class Trace(Node):
    """Draws from `js.sample`, `js.resume`, `js.infer` or `js.load`. It is a pytree.

    Attributes:
        position: A pytree of (chain, draw, ...) arrays, or None with `store=False`.
        logdensity: (chain, draw), or None with `store=False`.
        acceptance_rate: The mean for each chain after warm-up; for Gibbs, a dict with that for each block.
        mean, variance: Pytrees over all chains and kept draws.
        state: Every chain's last state.
        kernel: The kernel as tuned.
        status: Each chain's worst `Status`. Check it after a run under `jit` or `vmap`, which cannot raise.
        num_nan_proposals: How many steps of each chain had a NaN proposal, after warm-up.
        proposal, log_normalizer: Set by `js.infer`, else None.

    `summary()` checks convergence, and `to_arviz()` converts.
    """

    _static = ("_num_draws",)

    def __init__(
        self, draws: PyTree, chains: Chains, kernel: Any, num_draws: int, continuation: Continuation | None
    ) -> None:
        self.position: PyTree = draws and draws[0]
        self.logdensity: Any = draws and draws[1]
        self.state, self._tally, self._moments = chains
        self.kernel, self._num_draws, self._sequel = kernel, num_draws, continuation
        self.proposal: Any = None
        self.log_normalizer: Any = None

    def __repr__(self) -> str:
        shapes = jax.tree.map(np.shape, self.position)
        return f"Trace(position={shapes}); see .summary()"

    @property
    def _xp(self) -> Any:
        """NumPy on concrete values, where it sums in float64 and compiles nothing."""
        return jnp if is_traced(self._tally, self.position) else np

    def _finish(self, array: Any, dtype: Any) -> Any:
        return as_result(np.asarray(array, dtype)) if self._xp is np else array.astype(dtype)

    def _counts(self) -> tuple[Any, Any, Any]:
        """The summed acceptance rates, the runs and the suspect steps, each as (chain, update)."""
        high, low = (self._xp.asarray(word).astype(float) for word in (self._tally.high, self._tally.low))
        counts = high * 2.0**32 + low
        return counts[..., 0] / RATE_UNIT, counts[..., 1], counts[..., 2]

    def _rates(self) -> dict[Path, float]:
        rates, runs, _ = self._counts()
        return {
            p: rates[:, i].sum() / runs[:, i].sum()
            for i, p in enumerate(self._tally.paths)
            if runs[:, i].any()
        }

    @property
    def acceptance_rate(self) -> Any:
        (rates, runs, _), xp, paths = self._counts(), self._xp, self._tally.paths
        ratio = lambda rates, runs: self._finish(rates / xp.where(runs > 0, runs, np.nan), np.float32)
        if all(len(path) == 1 and not isinstance(path[0], int) for path in paths):
            by_block = {path[0]: ratio(rates[..., i], runs[..., i]) for i, path in enumerate(paths)}
            # JAX cannot sort a mix of names and tuples.
            return by_block if len({type(label) for label in by_block}) == 1 else OrderedDict(by_block)
        return ratio(rates.sum(-1), runs.sum(-1))

    @property
    def status(self) -> Any:
        status = self._xp.asarray(self._tally.status)
        counts = (status >= Status.BUDGET_EXHAUSTED.value) | (self._counts()[2] > 0)
        return self._finish((status * counts).max(-1), np.int32)

    @property
    def num_nan_proposals(self) -> Any:
        is_nan = self._xp.asarray(self._tally.status) == Status.NAN_PROPOSAL.value
        return self._finish((self._counts()[2] * is_nan).sum(-1), jnp.result_type(int))

    def _chain_moments(self) -> tuple[PyTree, PyTree]:
        """Each chain's own mean and variance."""
        xp, axis = self._xp, self._tally.status.ndim - 1
        if self._moments is not None:
            wide = lambda leaf: xp.asarray(leaf).astype(float)
            variance = jax.tree.map(lambda leaf: wide(leaf) / self._num_draws, self._moments.squares)
            return jax.tree.map(wide, self._moments.mean), variance
        means = jax.tree.map(lambda leaf: xp.asarray(leaf).mean(axis, dtype=float), self.position)
        return means, jax.tree.map(lambda leaf: xp.asarray(leaf).var(axis, dtype=float), self.position)

    def _pool(self, statistic: Any) -> PyTree:
        like = self.position if self._moments is None else self._moments.mean
        axis = self._tally.status.ndim - 2  # Axes before the chains' come from vmap.
        pool = lambda leaf, means, variances: self._finish(
            statistic(means, variances, axis), float_dtype(leaf)
        )
        return jax.tree.map(pool, like, *self._chain_moments())

    @property
    def mean(self) -> PyTree:
        return self._pool(lambda means, _, axis: means.mean(axis))

    @property
    def variance(self) -> PyTree:
        return self._pool(lambda means, variances, axis: variances.mean(axis) + means.var(axis))

    def _check_usable(self, method: str) -> None:
        if is_traced(self) or self._tally.status.ndim != 2:
            raise TypeError(
                f"{method} needs one finished run. Call it outside jit, and take a run out of a vmapped batch "
                "with jax.tree.map(lambda leaf: leaf[i], trace)."
            )
        if message := messages.error(self._tally, self.state.logdensity):
            raise SamplingError(message)

    def _report(self) -> Report:
        """What the kernel says of this run."""
        if self.kernel is None:
            return Report()
        paths, rates, runs = self._tally.paths, self._rates(), self._counts()[1].sum(0)
        statistics = jax.tree.map(lambda leaf: np.asarray(leaf, float), self._tally.statistics)
        totals = {
            path: Totals(int(runs[i]), rates.get(path, np.nan), statistics and statistics[i])
            for i, path in enumerate(paths)
        }
        return self.kernel.report(self.state, nest(totals))

    def _doubts(self, report: Report) -> list[str]:
        """Reasons why the draws may be wrong, however well the chains agree."""
        doubts = messages.reported(report, "warnings")
        return [message, *doubts] if (message := messages.rounding(self.state)) else doubts

    def _warnings(self, report: Report | None = None) -> list[str]:
        return messages.warnings(self._tally, *self._counts()[1:]) + self._doubts(report or self._report())

    def summary(self) -> Summary:
        """Estimates and convergence checks for every coordinate, with advice. It prints as a table."""
        self._check_usable("summary()")
        report = self._report()
        advice = self._warnings(report) + messages.acceptance_advice(report, self._rates())
        notes, fixed = messages.reported(report, "notes"), set(report.fixed)
        is_sound = not self._doubts(report) and not np.any(np.asarray(self.status) > Status.NAN_PROPOSAL)
        if self._moments is not None:
            return summarize_moments(*self._chain_moments(), self._num_draws, self._rates(), notes, advice)
        is_inferred = (
            self.proposal is not None and self._sequel is not None and self._sequel.record is not None
        )
        return summarize_draws(self.position, self._rates(), notes, advice, fixed, is_sound, is_inferred)

    def to_arviz(self) -> Any:
        """An `InferenceData` on ArviZ 0.x, or a `DataTree` on 1.x, with the log density as `lp`."""
        self._check_usable("to_arviz()")
        if self.position is None:
            raise ValueError("to_arviz() needs draws, but this run had store=False.")
        try:
            arviz = importlib.import_module("arviz")
        except ImportError as error:
            raise ImportError(
                "to_arviz() needs ArviZ: pip install arviz (the extra 'jaxsamp[arviz]')."
            ) from error
        groups = {
            "posterior": {name: np.asarray(leaf) for name, leaf in named_leaves(self.position)},
            "sample_stats": {"lp": np.asarray(self.logdensity)},
        }
        with warnings.catch_warnings():
            # ArviZ suspects swapped axes whenever there are more chains than draws.
            warnings.filterwarnings("ignore", "(?i).*(more chains|chain dimension to be longer)")
            return (
                arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
            )
