"""The table of estimates and convergence checks."""

import html
import textwrap

import numpy as np

_MAX_ROWS = 40
_FORMATS = {"mcse": ".2g", "ess_bulk": ".0f", "ess_tail": ".0f", "rhat": ".3f"}


class Summary:
    """One row per coordinate. `summary["rhat"]` is a column, in the order of `names`.

    Attributes:
        names: Such as "mu" and "theta[0]".
        columns: mean, sd, q5, q50, q95, mcse (of the mean), ess_bulk, ess_tail and rhat.
        converged: Whether every R-hat is at most 1.01, every ESS is at least 400, and nothing else is amiss.
            With superchains, rhat is nested R-hat, and it must be no higher than chance would make it.
        advice: What is wrong and what to do, in plain words.
    """

    def __init__(
        self,
        names: list[str],
        columns: dict[str, np.ndarray],
        notes: list[str],
        advice: list[str],
        converged: bool,
    ) -> None:
        self.names, self.columns, self.advice, self.converged = names, columns, advice, converged
        self._run_notes = notes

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
        verdict = "Converged." if self.converged else "Not converged."
        return [*notes, *self._run_notes, verdict, *self.advice]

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
