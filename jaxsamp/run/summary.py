"""The table of estimates and convergence checks."""

import html
import textwrap
from typing import Any

import jax
import numpy as np

from jaxsamp.core.kernel import describe
from jaxsamp.core.report import Path
from jaxsamp.core.tree import PyTree, named_leaves
from jaxsamp.diagnostics.statistics import in_batches, table

MAX_RHAT = 1.01
MIN_ESS = 400
_MAX_ROWS = 40
_COLUMNS = ("mean", "sd", "q5", "q50", "q95", "mcse", "ess_bulk", "ess_tail", "rhat")
_FORMATS = {"mcse": ".2g", "ess_bulk": ".0f", "ess_tail": ".0f", "rhat": ".3f"}


class Summary:
    """One row per coordinate. `summary["rhat"]` is a column, in the order of `names`.

    Attributes:
        names: Such as "mu" and "theta[0]".
        columns: mean, sd, q5, q50, q95, mcse (of the mean), ess_bulk, ess_tail and rhat.
        converged: Whether every R-hat is at most 1.01, every ESS is at least 400, and nothing else is amiss.
        advice: What is wrong and what to do, in plain words.
    """

    def __init__(
        self,
        names: list[str],
        columns: dict[str, np.ndarray],
        rates: dict[Path, float],
        notes: list[str],
        advice: list[str],
        converged: bool,
    ) -> None:
        self.names, self.columns, self.advice, self.converged = names, columns, advice, converged
        self._rates, self._kernel_notes = rates, notes

    def __getitem__(self, column: str) -> np.ndarray:
        if column not in self.columns:
            raise KeyError(f"{column!r} is not one of the columns {list(self.columns)}. Rows are in .names.")
        return self.columns[column]

    def _cells(self) -> list[list[str]]:
        worst_first = np.argsort(-np.nan_to_num(self.columns["rhat"], nan=np.inf), kind="stable")
        rows = [["", *self.columns]]
        for row in np.sort(worst_first[:_MAX_ROWS]):
            # Enough digits to tell the quantiles of a narrow posterior apart.
            with np.errstate(all="ignore"):
                digits = 3 + np.nan_to_num(np.log10(abs(self["mean"][row]) / self["sd"][row]), posinf=0)
            formats = {"sd": ".3g", **_FORMATS}
            plain = f".{int(np.clip(digits, 4, 12))}g"
            rows.append(
                [self.names[row], *(format(v[row], formats.get(k, plain)) for k, v in self.columns.items())]
            )
        return rows

    def _notes(self) -> list[str]:
        notes = []
        if len(self.names) > _MAX_ROWS:
            notes.append(f"These are the {_MAX_ROWS} of {len(self.names)} rows with the highest R-hat.")
        rates = ", ".join(f"{describe(path)} {rate:.2f}".strip() for path, rate in self._rates.items())
        verdict = "Converged." if self.converged else "Not converged."
        return [*notes, f"Acceptance rate: {rates}.", *self._kernel_notes, verdict, *self.advice]

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells]
        return "\n".join([*lines, "", *(_wrap(note) for note in self._notes())])

    def _repr_html_(self) -> str:
        def tags(tag: str, texts: list[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        head, *body = self._cells()
        rows = "".join(f"<tr>{tags('td', row)}</tr>" for row in body)
        return f"<table><tr>{tags('th', head)}</tr>{rows}</table>{tags('p', self._notes())}"


def _wrap(note: str) -> str:
    return textwrap.fill(note, 110, subsequent_indent="  ", break_on_hyphens=False)


def coordinate_names(tree: PyTree, num_leading: int) -> list[str]:
    return [
        f"{name}[{','.join(map(str, index))}]" if index else name
        for name, leaf in named_leaves(tree)
        for index in np.ndindex(leaf.shape[num_leading:])
    ]


def some(names: list[str], is_hit: np.ndarray) -> str:
    hit = [name for name, flag in zip(names, is_hit, strict=True) if flag]
    return ", ".join(hit[:3]) + (f" and {len(hit) - 3} more" if len(hit) > 3 else "")


def constant(draws: PyTree) -> np.ndarray:
    """Whether each coordinate has one value in all chains and draws."""
    leaves = map(np.asarray, jax.tree.leaves(draws))
    return np.concatenate([(leaf == leaf[:1, :1]).all((0, 1)).ravel() for leaf in leaves])


def tabulate(draws: PyTree) -> dict[str, np.ndarray]:
    parts = [in_batches(table, leaf) for leaf in jax.tree.leaves(draws)]
    return {key: np.concatenate([part[key].ravel() for part in parts]) for key in _COLUMNS}


def _convergence_problems(
    names: list[str], columns: dict[str, np.ndarray], is_fixed: Any = False
) -> list[str]:
    rhat, ess = columns["rhat"], np.minimum(columns["ess_bulk"], columns["ess_tail"])
    problems = []
    if np.any(hit := ~np.isfinite(columns["mean"])):
        problems.append(f"Some draws of {some(names, hit)} are not finite. Check the record function.")
    if np.any(hit := ~hit & np.isnan(ess) & ~np.asarray(is_fixed)):
        problems.append(
            f"{some(names, hit)} never moved, or had fewer than 4 draws, so nothing can be said of convergence."
        )
    if np.any(hit := rhat > MAX_RHAT):
        problems.append(
            f"The chains disagree on {some(names, hit)}: R-hat reaches {rhat[hit].max():.3f}, above {MAX_RHAT}. "
            "Run longer (raise num_warmup, num_draws or thin). If it stays high, the chains may be in different "
            "modes: try js.infer, or reparameterise."
        )
    if np.any(hit := ess < MIN_ESS):
        problems.append(
            f"There are too few effective draws of {some(names, hit)}: ESS falls to {ess[hit].min():.0f}, below "
            f"{MIN_ESS}. Run longer, or add chains."
        )
    return problems


def summarize_draws(
    position: PyTree,
    rates: dict[Path, float],
    notes: list[str],
    advice: list[str],
    fixed: set[str],
    is_sound: bool,
    is_inferred: bool,
) -> Summary:
    names = coordinate_names(position, 2)
    columns = tabulate(position)
    is_named = [
        any(name == root or name.startswith((f"{root}[", f"{root}.")) for root in fixed) for name in names
    ]
    is_constant = constant(position)
    # `infer` has checked the chains behind what it records, so there a constant is not a stuck chain.
    is_fixed = is_constant & (np.array(is_named) | is_inferred)
    problems = _convergence_problems(names, columns, is_fixed)
    if is_fixed.any():
        advice = [*advice, f"{some(names, is_fixed)} stayed fixed, and was not checked."]
    return Summary(names, columns, rates, notes, problems + advice, is_sound and not problems)


def summarize_moments(
    means: PyTree,
    variances: PyTree,
    num_draws: int,
    rates: dict[Path, float],
    notes: list[str],
    advice: list[str],
) -> Summary:
    """What the spread between chains can tell, without the draws."""
    join = lambda tree: np.concatenate([x.reshape(len(x), -1) for x in jax.tree.leaves(tree)], axis=1)
    mean, within = join(means), join(variances).mean(0)
    with np.errstate(all="ignore"):
        between = mean.var(0) * len(mean) / (len(mean) - 1)
        columns = {
            "mean": mean.mean(0),
            "sd": np.sqrt(within + mean.var(0)),
            "mcse": np.sqrt(between / len(mean)),
            "rhat": np.sqrt((1 + between / within) * (num_draws - 1) / num_draws),
        }
    note = (
        "With store=False convergence cannot be checked: this MCSE and R-hat only compare the chains' means, and "
        "miss a drift that all chains share. Check a shorter run with its draws stored."
    )
    return Summary(coordinate_names(means, 1), columns, rates, notes, [note, *advice], False)
