"""What went wrong in a run, in words."""

from typing import Any

import numpy as np

from jaxsamp.core.kernel import describe
from jaxsamp.core.precision import ENABLE_X64
from jaxsamp.core.report import Path, Report, walk
from jaxsamp.core.status import Status
from jaxsamp.run.tally import Tally

_BAD_GRADIENT = (
    "The log density is finite there, but its gradient is not. The usual cause is jnp.where(ok, f(x), other), which "
    "differentiates f even where it is not chosen: write jnp.where(ok, f(jnp.where(ok, x, 1.0)), other). Otherwise "
    "the chain is on a kink, such as that of a square root or a norm at 0: start beside it."
)


def _name_chains(is_hit: Any) -> str:
    first, *others = np.flatnonzero(is_hit)
    return f"chain {first}" + (f" (and {len(others)} more of {len(is_hit)})" if others else "")


def _place(paths: list[Path]) -> str:
    return "" if paths == [()] else ", " + " or ".join(map(describe, paths))


def bad_start(is_bad: Any, logdensity: Any) -> str | None:
    if not is_bad.any():
        return None
    value = np.asarray(logdensity)[is_bad][0]
    cause = "the position is not finite" if np.isfinite(value) else f"the log density is {value}"
    return f"At the start of {_name_chains(is_bad)}, {cause}. Start every chain inside the support."


def error(tally: Tally, logdensity: Any) -> str | None:
    codes = np.asarray(tally.status)
    status = Status(int(codes.max()))
    if not status.is_error:
        return None
    is_hit = (codes == status).any(-1)
    paths = [path for path, code in zip(tally.paths, codes[is_hit][0], strict=True) if code == status]
    is_gradient = status == Status.INVALID_STATE and np.isfinite(np.asarray(logdensity)[is_hit][0])
    return f"{status.name} in {_name_chains(is_hit)}{_place(paths)}. {_BAD_GRADIENT if is_gradient else status.message}"


def rounding(state: Any) -> str | None:
    values = np.asarray(state.logdensity)
    typical = np.median(np.abs(values))
    if not np.spacing(typical) >= 1 / 16:
        return None
    remedy = "Drop constant terms from the log density, or check that the chains have reached the mode."
    if values.dtype != np.float64:
        remedy = f"{ENABLE_X64}, or drop constant terms from the log density."
    if np.median(values) > 1e12:
        remedy = "The target may be improper: check that the function has the right sign."
    return (
        f"The log density is about {np.median(values):.2g}, where {values.dtype} rounds in steps of "
        f"{np.spacing(typical):.2g}. That rounding spoils the acceptance test. {remedy}"
    )


def periodic(name: str, is_stored: bool) -> str:
    if not is_stored:
        return f"{name} is periodic, but its running mean ignores the cut. Record its sine and cosine."
    return f"{name} is periodic: its mean and sd are circular, and q5 is above q95 if they straddle the cut."


def warnings(tally: Tally, runs: np.ndarray, suspect: np.ndarray) -> list[str]:
    messages = []
    for index, path in enumerate(tally.paths):
        if count := int(suspect[:, index].sum()):
            status = Status(int(np.asarray(tally.status)[:, index].max()))
            steps = f"{count:,} of {int(runs[:, index].sum()):,} steps"
            messages.append(f"{status.name} in {steps}{_place([path])}. {status.message}")
    return messages


def reported(report: Report, field: str) -> list[str]:
    """The "notes" or the "warnings" of a kernel and of all its updates."""
    return [
        f"In {describe(path)}: {line}" if path else line
        for path, own in walk(report)
        for line in getattr(own, field)
    ]


def acceptance_advice(report: Report, rates: dict[Path, float]) -> list[str]:
    return [
        f"The acceptance rate{' of ' * bool(path)}{describe(path)} is {rates[path]:.2g}: {own.advice}"
        for path, own in walk(report)
        if own.advice and path in rates
    ]
