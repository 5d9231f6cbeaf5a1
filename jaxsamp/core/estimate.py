"""A Monte Carlo estimate with its error bar."""

from typing import NamedTuple

from jaxsamp.core.tree import PyTree


class Estimate(NamedTuple):
    """A `value` and its `std_error`; `value ± 1.96 std_error` is a 95% interval."""

    value: PyTree
    std_error: PyTree
