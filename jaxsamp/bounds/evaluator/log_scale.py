"""The logarithm of a value that is built from exponentials, found without leaving the log scale.

A scale exp(v) or a Poisson mean exp(X w) underflows and overflows on wide boxes, where its logarithm is
harmless. These bounds are on the real value, which the computed one leaves when that happens.
"""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsamp.bounds.enclosures import forms
from jaxsamp.bounds.enclosures.forms import Basis, Value, as_value
from jaxsamp.bounds.enclosures.intervals import Span, epsilon, point
from jaxsamp.bounds.graph.expressions import RESHAPES, Expr
from jaxsamp.bounds.rules import arithmetic, elementary, indexing, maxima

_POWERS = {"square": 2.0, "sqrt": 0.5, "rsqrt": -0.5, "neg": 1.0, "abs": 1.0}
_MAX_DEPTH = 10


class Logarithms:
    """Enclosures of log |value| for the nodes in `known`. Those of a loop's inputs are `given`."""

    def __init__(self, basis: Basis, known: Mapping[Expr, Any], given: Mapping[Expr, Value | None]) -> None:
        self.basis, self.known, self.found = basis, known, dict(given)

    def of(self, node: Expr, depth: int = 0) -> Value | None:
        """None unless `node` is built from exponentials."""
        if node not in self.found and node.varies and depth < _MAX_DEPTH and node.name != "input":
            self.found[node] = self._derive(node, depth + 1)
        return self.found.get(node)

    def improve(self, node: Expr, plain: Value) -> Value:
        """The `plain` enclosure of a log or a log1p, or a better one."""
        (arg,) = node.args
        if (log := self.of(arg)) is None:
            return plain
        if node.name == "log1p":
            zero = as_value(np.zeros(node.shape, node.dtype))
            log = _if_positive(maxima.logaddexp(log, zero), self.known[arg].span.lower >= 0)
        log = forms.widen(log, 8 * _MAX_DEPTH * epsilon(node))
        # An end of the plain span is as good, and may be better, if it is far from underflow and overflow.
        limit = -0.5 * math.log(jnp.finfo(node.dtype).tiny)
        trusted = Span(*(jnp.where(jnp.abs(end) < limit, end, jnp.nan) for end in plain.span))
        return Value(log.span.meet(trusted), plain.nan, log.form)

    def _derive(self, node: Expr, depth: int) -> Value | None:
        if node.name == "exp":
            return self.known[node.args[0]]
        if node.name not in (*RESHAPES, *_POWERS, "mul", "div", "add", "reduce_sum"):
            return None
        logs = [self.of(arg, depth) for arg in node.args]
        if not any(logs):
            return None
        if node.name == "add" and any(a.varies and not log for a, log in zip(node.args, logs, strict=True)):
            return None
        first, *rest = (log or self._directly(arg) for arg, log in zip(node.args, logs, strict=True))
        if node.name in RESHAPES:
            return indexing.RULES[node.name](node, self.basis, first)
        if node.name in _POWERS:
            return arithmetic.multiply(first, as_value(np.asarray(_POWERS[node.name], node.dtype)))
        signs = [as_value(self.known[arg]).span.lower >= 0 for arg in node.args]
        if node.name == "reduce_sum":
            total = maxima.OTHERS["logsumexp"](node, self.basis, first)
            return _if_positive(total, signs[0].all(tuple(node.params["axes"])))
        a, b = forms.broadcast(first, node.shape), forms.broadcast(rest[0], node.shape)
        if node.name == "add":
            return _if_positive(maxima.logaddexp(a, b), signs[0] & signs[1])
        return arithmetic.add(a, b if node.name == "mul" else arithmetic.negate(b))

    def _directly(self, node: Expr) -> Value:
        x = as_value(self.known[node])
        if not node.varies:
            return Value(point(jnp.log(jnp.abs(x.span.lower))).pad(4), x.nan)
        return arithmetic.logarithm("log", self.basis, elementary.apply(elementary.lookup("abs", x.span), x))


def _if_positive(log: Value, is_positive: Any) -> Value:
    """Terms of either sign may cancel, which leaves their sum no lower end."""
    span = Span(jnp.where(is_positive, log.span.lower, -jnp.inf), log.span.upper)
    return Value(span, log.nan, log.form and forms.or_flat(log.form, span, is_positive))
