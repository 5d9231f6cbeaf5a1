"""Rules for sums of many terms. Each term is widened by its share of the rounding error."""

import math

import jax.numpy as jnp
import numpy as np

from jaxsamp.bounds.enclosures.forms import Basis, Value
from jaxsamp.bounds.enclosures.intervals import Span, choose, epsilon, everything, point
from jaxsamp.bounds.graph.expressions import Expr
from jaxsamp.bounds.rules.arithmetic import Rule, multiply
from jaxsamp.core.tree import matmul


def _ulps(count: int, in_sequence: bool) -> float:
    """The error grows with the depth of a sum. A matrix product may add terms one by one, not in blocks."""
    ulps = min(count, 32 + 2 * math.sqrt(count))
    return 1 + ((count + ulps) / 2 if in_sequence else ulps)


def _add_up(x: Value, axes: tuple[int, ...]) -> Value:
    """The sum of terms that are already widened. One that is -inf all over the box keeps it there."""
    span = x.span.map(lambda end: jnp.sum(end, axes))
    span = Span(span.lower, jnp.where(jnp.isnan(span.upper), -jnp.inf, span.upper)).settle()
    nan = x.nan.any(axes) | ((x.span.lower == -jnp.inf).any(axes) & (x.span.upper == jnp.inf).any(axes))
    return Value(span, nan, x.form and x.form.map(lambda rows: jnp.sum(rows, tuple(i + 1 for i in axes))))


def _padded(node: Expr, x: Value) -> Value:
    count = math.prod(node.args[0].shape[axis] for axis in node.params["axes"])
    ulps = _ulps(count, node.params.get("in_sequence", False)) + (node.name == "weighted_sum")
    return Value(x.span.pad(ulps), x.nan, x.form and x.form.pad(ulps))


def _sum(node: Expr, basis: Basis, x: Value) -> Value:
    return _add_up(_padded(node, x), tuple(node.params["axes"]))


def _weighted_sum(node: Expr, basis: Basis, weights: Value, x: Value) -> Value:
    """A product with a constant matrix. `x` is widened before it is spread over the many products."""
    x = _padded(node, x)
    nan = multiply(weights, x._replace(form=None)).nan
    terms = Value(weights.span.times(x.span, 0).settle(), nan, x.form and weights.span.times(x.form, 0))
    return _add_up(terms, node.params["axes"])


def _triangular_solve(node: Expr, basis: Basis, a: Value, b: Value) -> Value:
    """A product with the inverse, which is known to within n eps |inverse| |a| |inverse| (Higham, 2002)."""
    n, on_left = node.args[0].shape[-1], node.params["left_side"]
    matrix = a.span.lower
    inverse = node.bind(matrix, jnp.broadcast_to(np.eye(n, dtype=node.dtype), matrix.shape))
    used = jnp.abs(jnp.tril(matrix) if node.params["lower"] else jnp.triu(matrix))
    used = jnp.where(np.eye(n, dtype=bool), 1, used) if node.params["unit_diagonal"] else used
    used = jnp.swapaxes(used, -1, -2) if node.params["transpose_a"] else used
    error = (n + 2) * epsilon(inverse) * matmul(matmul(jnp.abs(inverse), used), jnp.abs(inverse))
    inverses = choose(
        (a.span.lower == a.span.upper).all(), point(inverse).widen(error), everything(node.dtype)
    )
    of_matrix, of_b = (-1, -3) if on_left else (-3, -1)
    inverses = inverses.settle().map(lambda end: jnp.expand_dims(end, of_matrix))

    def solve(x: Span) -> Span:
        return inverses.times(x.map(lambda end: jnp.expand_dims(end, of_b)), n + 2).map(lambda t: t.sum(-2))

    span = solve(b.span).settle()
    nan = a.nan.any() | b.nan.any() | b.span.is_unbounded().any() | span.is_unbounded()
    return Value(span, nan, b.form and solve(b.form))


RULES: dict[str, Rule] = {
    "reduce_sum": _sum,
    "weighted_sum": _weighted_sum,
    "triangular_solve": _triangular_solve,
}
