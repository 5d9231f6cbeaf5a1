"""What a runner tells a kernel about a finished run, and what the kernel has to say of it."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias

from jaxsamp.core.tree import PyTree

# Where an update sits in a composed kernel: a Gibbs block's name or names, or an index in `cycle` or `mix`.
Path: TypeAlias = tuple[Any, ...]


class Totals(NamedTuple):
    """One update's steps after warm-up, in NumPy.

    Attributes:
        num_steps: How often it ran, over all chains.
        acceptance_rate: The mean over those steps, or NaN if there were none.
        statistics: Each chain's sum of `info.statistics`, with the chains on the first axis.
        blocks: For a kernel made of several updates, the totals of each.
    """

    num_steps: int
    acceptance_rate: float
    statistics: PyTree = None
    blocks: Mapping[Any, Any] = MappingProxyType({})


class Report(NamedTuple):
    """What a kernel or a jump has to say of a run.

    Attributes:
        notes: Sentences for `summary()`.
        warnings: Reasons why the draws may be wrong. `js.sample` warns of each, and the run is not "converged".
        advice: What to change, if the acceptance rate is a bad one. It follows "The acceptance rate is 0.01: ".
        fixed: The names in a dict position that may rightly never move.
        blocks: For a kernel made of several updates, the report of each.

    >>> js.extend.Report(notes=["Each step took 3 evaluations."]).warnings
    ()
    """

    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    advice: str | None = None
    fixed: Collection[str] = ()
    blocks: Mapping[Any, Any] = MappingProxyType({})


def walk(report: Report, path: Path = ()) -> Iterator[tuple[Path, Report]]:
    """A report and all those within it, each with its path."""
    yield path, report
    for label, inner in report.blocks.items():
        yield from walk(inner, (*path, label))


def nest(by_path: dict[Path, Totals]) -> Totals:
    """The totals of a kernel, from those of its innermost updates."""
    if () in by_path:
        return by_path[()]
    labels = dict.fromkeys(path[0] for path in by_path)
    within = lambda label: {path[1:]: own for path, own in by_path.items() if path[0] == label}
    ran = [own for own in by_path.values() if own.num_steps]
    count = sum(own.num_steps for own in ran)
    rate = sum(own.num_steps * own.acceptance_rate for own in ran) / count if count else float("nan")
    return Totals(count, rate, None, {label: nest(within(label)) for label in labels})
