"""The result of a Markov chain run."""

import copy
import importlib
import sys
import warnings
from collections import OrderedDict
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsamp.core import precision, tracing
from jaxsamp.core.kernel import State, describe
from jaxsamp.core.report import Path, Report, Totals, nest
from jaxsamp.core.status import SamplingError, Status
from jaxsamp.core.tree import Node, PyTree, coordinate_names, distinct, float_dtype, is_traced, named_leaves
from jaxsamp.diagnostics import circular
from jaxsamp.run import engine, messages, pickling, refresh, verdict
from jaxsamp.run.engine import Chains
from jaxsamp.run.store import as_result
from jaxsamp.run.summary import Summary
from jaxsamp.run.tally import RATE_UNIT


class _Remarks(NamedTuple):
    """What only the model can say of a run. `doubts` are reasons why the draws may be wrong, though all agree."""

    notes: tuple[str, ...]
    doubts: tuple[str, ...]
    advice: tuple[str, ...]
    fixed: tuple[str, ...]
    is_recorded: bool


class Continuation(Node):
    """What `resume` needs, besides the kernel and the chains. `model` tells whether that has changed since."""

    _static = ("thin", "mesh")

    def __init__(
        self,
        record: Any,
        seed: Any,
        step: Any,
        tuning: PyTree,
        thin: int,
        mesh: Any,
        model: Any = refresh.UNKNOWN,
    ) -> None:
        self.record, self.seed, self.step, self.tuning = record, seed, step, tuning
        self.thin, self.mesh, self.model = thin, mesh, model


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

    _static = ("_num_draws", "_methods", "_concerns", "_periods", "_kept_remarks")

    def __init__(
        self, draws: PyTree, chains: Chains, kernel: Any, num_draws: int, continuation: Continuation | None
    ) -> None:
        self.position: PyTree = draws and draws[0]
        self.logdensity: Any = draws and draws[1]
        self.state, self._tally, self._moments = chains
        self.kernel, self._num_draws, self._continuation = kernel, num_draws, continuation
        self.proposal: Any = None
        self.log_normalizer: Any = None
        self._starts: PyTree = None  # The `positions`, if there were several.
        self._periods: circular.Periods = getattr(continuation and continuation.record, "periods", ())
        # From `js.infer`, the methods that ran, in place of the acceptance rates.
        self._methods: tuple[str, ...] = ()
        # Reasons to doubt the draws that were found outside the chains.
        self._concerns: tuple[str, ...] = ()
        self._kept_remarks: _Remarks | None = None  # For when pickling has lost the model.

    def __repr__(self) -> str:
        shapes = jax.tree.map(np.shape, self.position)
        return f"Trace(position={shapes}); see .summary()"

    def __copy__(self) -> "Trace":
        return self._replace()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Trace":
        return jax.tree.map(lambda leaf: copy.deepcopy(leaf, memo), self)

    def __getstate__(self) -> tuple[dict[str, Any], dict[str, bytes]]:
        """The results, and apart from them each thing that may hold a user's code."""
        continuation = self._continuation and self._continuation._replace(mesh=None)
        model = {
            "kernel": self.kernel,
            "_continuation": continuation,
            "state": self.state,
            "proposal": self.proposal,
        }
        results = (
            vars(self) | dict.fromkeys(model) | {"state": State(self.state.position, self.state.logdensity)}
        )
        results["_kept_remarks"] = self._remarks() if self._tally.status.ndim == 2 else None
        return results, pickling.dumps(model, sys._getframe(1).f_globals.get("__name__", ""))

    def __setstate__(self, state: tuple[dict[str, Any], dict[str, bytes]]) -> None:
        vars(self).update(state[0], **(model := pickling.loads(state[1])))
        if not {"kernel", "_continuation", "state"} <= model.keys():
            self._continuation = None
        elif self._continuation is not None:
            self._kept_remarks = None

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
        return self._on_circles(circular.with_means, self._pool(lambda means, _, axis: means.mean(axis)))

    @property
    def variance(self) -> PyTree:
        pooled = self._pool(lambda means, variances, axis: variances.mean(axis) + means.var(axis))
        return self._on_circles(circular.with_variances, pooled)

    def _on_circles(self, statistic: Any, plain: PyTree) -> PyTree:
        is_known = self._xp is np and self._moments is None and self._tally.status.ndim == 2
        return statistic(plain, self.position, self._periods) if self._periods and is_known else plain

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

    def _narrowness(self, fixed: Any) -> str | None:
        position = self.state.position
        is_named = isinstance(position, dict) and bool(fixed)
        moving = (
            {name: value for name, value in position.items() if name not in fixed} if is_named else position
        )
        at = lambda moved: engine.restart(self.kernel, position | moved if is_named else moved).logdensity
        return self.kernel and precision.too_narrow(moving, at)

    def _remarks(self) -> _Remarks:
        if self._kept_remarks is not None:
            return self._kept_remarks
        report, record = self._report(), self._continuation and self._continuation.record
        doubts = [messages.rounding(self.state), self._narrowness(report.fixed)]
        doubts += messages.reported(report, "warnings")
        if isinstance(record, Node) and hasattr(record, "doubts") and self.position is not None:
            doubts += record.doubts(self.position)  # The map of `js.unconstrain` knows where floats run out.
        notes, advice = messages.reported(report, "notes"), messages.acceptance_advice(report, self._rates())
        return _Remarks(
            tuple(notes), tuple(filter(None, doubts)), tuple(advice), tuple(report.fixed), record is not None
        )

    def _warnings(self, remarks: _Remarks | None = None) -> list[str]:
        return [*messages.warnings(self._tally, *self._counts()[1:]), *(remarks or self._remarks()).doubts]

    def _design(self) -> verdict.Design:
        if self._methods:  # `js.infer` chose the starts, and the advice on them is no use to its caller.
            return verdict.Design(0)
        return verdict.Design.of(self._starts, self.state.position)

    def _columns(self, count: int, is_recorded: bool) -> tuple[list[str], dict[str, np.ndarray], np.ndarray]:
        """The coordinates' names, their statistics over `count` superchains, and whether each is constant."""
        if self._moments is None:
            columns = verdict.tabulate(self.position, count, self._periods)
            return coordinate_names(self.position, 2), columns, verdict.constant(self.position)
        means, variances = self._chain_moments()
        last = None if is_recorded or self.kernel is None else self.state.position
        columns = verdict.tabulate_moments(means, variances, last, self._num_draws, count)
        return coordinate_names(means, 1), columns, columns["sd"] == 0

    def _notes(self, design: verdict.Design) -> list[str]:
        rates = ", ".join(f"{describe(path)} {rate:.2f}".strip() for path, rate in self._rates().items())
        notes = list(self._methods or [f"Acceptance rate: {rates}."])
        if count := design.num_superchains:
            notes.append(f"R-hat is nested, over {count} superchains of {design.num_chains // count} chains.")
        return notes + [messages.periodic(name, self._moments is None) for name, *_ in self._periods]

    @tracing.entry_point
    def summary(self) -> Summary:
        """Estimates and convergence checks for every coordinate, with advice. It prints as a table."""
        self._check_usable("summary()")
        remarks, design = self._remarks(), self._design()
        names, columns, is_constant = self._columns(design.num_superchains, remarks.is_recorded)
        is_named = [
            any(f"{name}.".startswith((f"{root}[", f"{root}.")) for root in remarks.fixed) for name in names
        ]
        # `infer` has checked the chains behind what it records, so there a constant is not a stuck chain.
        is_inferred = remarks.is_recorded and (bool(self._methods) or self.proposal is not None)
        is_fixed = is_constant & (np.array(is_named) | is_inferred)
        problems = verdict.problems(names, columns, design, is_fixed)
        advice = [*problems, *self._concerns, *self._warnings(remarks), *remarks.advice]
        if is_fixed.any():
            advice.append(f"{verdict.some(names, is_fixed)} stayed fixed, and was not checked.")
        is_sound = not (
            self._concerns or remarks.doubts or np.any(np.asarray(self.status) > Status.NAN_PROPOSAL)
        )
        shown = {key: column for key, column in columns.items() if key not in ("memory", "drift")}
        notes = [*self._notes(design), *remarks.notes]
        return Summary(names, shown, notes, list(dict.fromkeys(advice)), is_sound and not problems)

    def to_arviz(self) -> Any:
        """An `InferenceData` on ArviZ 0.x, or a `DataTree` on 1.x, with the log density as `lp`.

        A name that is taken, as `chain` and `draw` are, gains an underscore.
        """
        self._check_usable("to_arviz()")
        if self.position is None:
            raise ValueError("to_arviz() needs draws, but this run had store=False.")
        try:
            arviz = importlib.import_module("arviz")
        except ImportError as error:
            raise ImportError(
                "to_arviz() needs ArviZ: pip install arviz (the extra 'jaxsamp[arviz]')."
            ) from error
        names, leaves = zip(*named_leaves(self.position), strict=True)
        # A variable that shares its name with an axis would be dropped, and a slash means a group in a file.
        names = [name.replace("/", ".") for name in names]
        axes = {
            f"{name}_dim_{i}" for name, leaf in zip(names, leaves, strict=True) for i in range(leaf.ndim - 2)
        }
        groups = {
            "posterior": dict(
                zip(distinct(names, {"chain", "draw", *axes}), map(np.asarray, leaves), strict=True)
            ),
            "sample_stats": {"lp": np.asarray(self.logdensity)},
        }
        with warnings.catch_warnings():
            # ArviZ suspects swapped axes whenever there are more chains than draws.
            warnings.filterwarnings("ignore", "(?i).*(more chains|chain dimension to be longer)")
            return (
                arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
            )
