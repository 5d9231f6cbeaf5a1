"""Rules for arithmetic on floats. A rule maps (node, basis, *enclosures of the operands) to an enclosure."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamp.bounds.enclosures import forms
from jaxsamp.bounds.enclosures.extremes import log_in_tails, log_rows, monomial
from jaxsamp.bounds.enclosures.forms import Basis, Value
from jaxsamp.bounds.enclosures.intervals import Span, choose, epsilon, negligible, point
from jaxsamp.bounds.graph.expressions import AFFINE, Expr
from jaxsamp.bounds.rules import elementary
from jaxsamp.proposals.special import log1p_square

Rule = Callable[..., Any]

# The most coefficients that are spent on keeping a product exact, and that a curve may have and get a square.
_MAX_COEFFICIENTS, _MAX_STEEP_COEFFICIENTS = 2**16, 2**5


def negate(x: Value) -> Value:
    return Value(x.span.negate(), x.nan, x.form and x.form.negate())


def add(a: Value, b: Value) -> Value:
    # A term that is -inf all over the box keeps the sum there, however large the other one may be.
    sinks = (a.span.upper == -jnp.inf) | (b.span.upper == -jnp.inf)
    span = a.span.plus(b.span)
    span = Span(span.lower, jnp.where(sinks, -jnp.inf, span.upper)).settle()
    clash = [(p.span.lower == -jnp.inf) & (q.span.upper == jnp.inf) for p, q in ((a, b), (b, a))]
    both = forms.aligned(a, b)
    return Value(span, a.nan | b.nan | clash[0] | clash[1], both[0].plus(both[1]) if both else None)


def multiply(a: Value, b: Value) -> Value:
    span = a.span.times(b.span).settle()
    nan = (
        a.nan
        | b.nan
        | (a.span.has_zero() & b.span.is_unbounded())
        | (b.span.has_zero() & a.span.is_unbounded())
    )
    if a.form and b.form:
        keep = ~(a.span.is_unbounded() & b.span.is_unbounded())
        for x in (a, b):  # differences within so small a factor underflow
            keep &= (x.span.upper > negligible(span.upper)) | (x.span.lower < -negligible(span.upper))
        return Value(span, nan, forms.or_flat(forms.slope_product(a, b), span, keep, keep))
    a, b = (b, a) if a.form else (a, b)
    return Value(span, nan, b.form and a.span.times(b.form))


def _is_quadratic(node: Expr, basis: Basis, *operands: Value) -> bool:
    """Whether to keep a product as a polynomial."""
    affine = all(arg.degree == AFFINE for arg in node.args) and all(x.form for x in operands)
    return basis.is_rich and affine and math.prod(node.shape) * basis.num_linear**2 <= _MAX_COEFFICIENTS


def _product(node: Expr, basis: Basis, a: Value, b: Value) -> Value:
    if not _is_quadratic(node, basis, a, b):
        return multiply(a, b)
    return multiply(a._replace(form=None), b)._replace(form=forms.exact_product(*forms.aligned(a, b)))


def _square(node: Expr, basis: Basis, x: Value) -> Value:
    curve = elementary.lookup("square", x.span)
    if not _is_quadratic(node, basis, x):
        return elementary.apply(curve, x)
    return elementary.apply(curve, x._replace(form=None))._replace(
        form=forms.exact_product(*forms.aligned(x, x))
    )


def _divide(node: Expr, basis: Basis, a: Value, b: Value) -> Value:
    """`b` comes at its own shape, so that a divisor which many entries have in common is inverted once."""
    a = forms.broadcast(a, node.shape)
    if b.span.is_point:
        b = forms.broadcast(b, node.shape)
        with np.errstate(all="ignore"):
            inverse = np.ones((), node.dtype) / b.span.lower
        return multiply(a, Value(point(inverse), b.nan))
    result = elementary.reciprocal(b)
    if basis.is_rich and b.form and result.form:
        # With b = size exp(-power L) for a logarithmic feature L, 1 / b >= (1 + power L) / size.
        at_pole, size, power = monomial(basis, b.form)
        rows = point(1 / size.upper).times(point(log_rows(jnp.ones_like(size.upper), power)), 4)
        result = result._replace(form=_prefer(result.form, rows, at_pole, False))
    return multiply(a, forms.broadcast(result, node.shape))


def _share(node: Expr, basis: Basis, a: Value, total: Value, rest: Value) -> Value:
    """a / total, where total = a + rest. If neither term is negative, it rises with a and falls with rest."""
    result = _divide(node, basis, a, total)
    ends = Span(*(1 / (1 + jnp.abs(q / p)) for p, q in zip(a.span, rest.span[::-1], strict=True))).pad(8)
    unit = Span(*(np.asarray(end, node.dtype) for end in (-0.0, 1))).meet(ends)
    holds = (a.span.lower >= 0) & (rest.span.lower >= 0)
    unit = Span(jnp.where(total.span.upper == jnp.inf, -0.0, unit.lower), unit.upper)  # if the sum overflows
    return result._replace(span=choose(holds, result.span.meet(unit), result.span))


def _prefer(form: Span, other: Span, for_lower: Any, for_upper: Any) -> Span:
    """`form`, with the ends of `other` where they are asked for and finite."""
    count = max(len(form.lower), len(other.lower))
    ends = zip((for_lower, for_upper), forms.extend(other, count), forms.extend(form, count), strict=True)
    return Span(*(jnp.where(wanted & jnp.isfinite(new[0]), new, old) for wanted, new, old in ends))


def logarithm(name: str, basis: Basis, x: Value) -> Value:
    """log or log1p."""
    result = elementary.apply(elementary.lookup(name, x.span), x)
    if not (basis.is_rich and x.form and result.form):
        return result
    inner = x.form
    if name == "log1p":
        ones = forms.flat(point(np.ones((), inner.lower.dtype)), len(inner.lower), inner.lower.shape[1:])
        inner = inner.plus(ones)
    in_tail = x.span.upper == jnp.inf
    form = _prefer(result.form, log_in_tails(basis, inner), in_tail, in_tail)
    at_pole, size, power = monomial(basis, inner)
    rows = size.map(lambda end: log_rows(jnp.log(end), -power)).pad(8)
    return result._replace(form=_prefer(form, rows, at_pole, at_pole))


def _log1p_square(node: Expr, basis: Basis, z: Value, plain: Value) -> Value:
    """The proposals' log(1 + z²), which is the `plain` one until that overflows."""
    span = z.span.magnitude().map(log1p_square).pad(16)
    return Value(span, z.nan, plain.form and forms.or_flat(plain.form.pad(8), span))


def _steep(curve: elementary.Curve, curvature: Callable[[Array], Array], basis: Basis, x: Value) -> Value:
    """A curve that outgrows a normal proposal's square. A second-order term shows that."""
    is_cheap = (
        x.form and len(x.form.lower) == basis.num_linear and x.form.lower.size <= _MAX_STEEP_COEFFICIENTS
    )
    return elementary.apply(curve._replace(curvature=curvature) if basis.is_rich and is_cheap else curve, x)


def _integer_power(node: Expr, basis: Basis, x: Value) -> Value:
    n = node.params["y"]
    return _steep(elementary.integer_power(n), lambda x: n * (n - 1) * x ** (n - 2), basis, x)


def _exp(node: Expr, basis: Basis, x: Value) -> Value:
    """XLA cancels log(exp(x)) and merges exp(x) exp(y), so what underflows or overflows may yet count."""
    curve, limits = elementary.lookup("exp", x.span), jnp.finfo(node.dtype)
    result = _steep(curve, lax.exp, basis, x) if len(basis.anchor) == 1 else elementary.apply(curve, x)
    span = Span(jnp.minimum(result.span.lower, limits.max), jnp.maximum(result.span.upper, limits.tiny))
    return Value(
        span, result.nan, result.form and forms.or_flat(result.form, span, True, span.upper > limits.tiny)
    )


def _curve(node: Expr, basis: Basis, x: Value) -> Value:
    result = elementary.apply(elementary.lookup(node.name, x.span), x)
    if node.name in ("lgamma", "digamma"):  # poles at 0, -1, -2, ...
        has_poles = x.span.lower < 0 if node.name == "lgamma" else x.span.lower <= 0
        return elementary.unless(has_poles, result._replace(nan=x.nan | has_poles))
    if node.name == "rsqrt":  # -inf at -0.0
        return result._replace(
            span=Span(jnp.where(jnp.signbit(x.span.lower), -jnp.inf, result.span.lower), result.span.upper)
        )
    return result


def _power(node: Expr, basis: Basis, x: Value, y: Value) -> Value:
    """x ** y. For x >= 0 it is monotone in each; a negative x gives plus or minus |x| ** y, or NaN."""
    y = y._replace(span=y.span.map(lambda end: jnp.asarray(end, node.dtype)))
    is_fixed = y.span.lower == y.span.upper
    is_fraction = is_fixed & (y.span.lower != jnp.floor(y.span.lower))
    is_signed = jnp.signbit(x.span.lower)
    base = choose(
        is_fraction & (x.span.lower > -jnp.inf), x.span.map(lambda end: jnp.maximum(end, 0)), x.span
    )
    span = functools.reduce(Span.hull, (point(lax.pow(a, b)) for a in base.magnitude() for b in y.span)).pad(
        16
    )
    may_flip = is_signed & ~is_fraction & ~(is_fixed & (y.span.lower % 2 == 0))
    span = Span(jnp.where(may_flip, -span.upper, span.lower), span.upper)
    span = choose(x.nan | y.nan, span.hull(point(np.ones((), node.dtype))), span).settle()  # NaN ** 0 is 1
    nan = x.nan | y.nan | ((x.span.lower < 0) & (is_fraction | ~is_fixed))
    if y.span.is_point:
        p = y.span.lower
        bend = jnp.where((p > 0) & (p < 1), -1, 1)
        form = elementary.apply(
            elementary.Curve(lambda x: x**p, lambda x: p * x**p / x, 0, bend, ulps=32), x
        ).form
    else:
        exponent = multiply(y, elementary.apply(elementary.lookup("log", x.span), x))
        form = elementary.apply(elementary.lookup("exp", x.span), exponent).form
    keep = (x.span.lower >= 0) & ~nan
    return Value(span, nan, form and forms.or_flat(form.pad(16), span, keep, keep))


def _remainder(node: Expr, basis: Basis, a: Value, b: Value) -> Value:
    """It has the sign of a and is smaller than b, and rises with a between two multiples of a fixed b."""
    size = b.span.magnitude()
    wide = Span(jnp.clip(a.span.lower, -size.upper, 0), jnp.clip(a.span.upper, 0, size.upper))
    ends = Span(lax.rem(a.span.lower, size.upper), lax.rem(a.span.upper, size.upper))
    is_short = (size.lower == size.upper) & (a.span.upper - a.span.lower < size.upper / 2)
    nan = a.nan | b.nan | a.span.is_unbounded() | b.span.has_zero()
    return Value(choose(is_short & (ends.lower <= ends.upper), ends, wide).settle(), nan)


def _angle(node: Expr, basis: Basis, y: Value, x: Value) -> Value:
    """atan2 takes its extremes at the corners, unless the box meets the cut along the negative axis."""
    corners = functools.reduce(Span.hull, (point(lax.atan2(a, b)) for a in y.span for b in x.span))
    whole = Span(*(np.asarray(end, node.dtype) for end in (-math.pi, math.pi)))
    return Value(
        choose((x.span.lower <= 0) & y.span.has_zero(), whole, corners).pad(16).settle(), x.nan | y.nan
    )


def _log_beta(node: Expr, basis: Basis, a: Value, b: Value) -> Value:
    """betaln falls in each argument. Its form is that of the three log gammas that make it up."""
    from jax.scipy.special import betaln

    terms = [elementary.apply(elementary.lookup("lgamma", x.span), x) for x in (a, b, add(a, b))]
    form = add(add(terms[0], terms[1]), negate(terms[2])).form
    error = 1e-5 + 256 * epsilon(terms[0].span.lower)
    span = Span(betaln(a.span.upper, b.span.upper), betaln(a.span.lower, b.span.lower))
    span = span.pad(64).widen(error).settle()
    if form:
        form = forms.shift(form.pad(64), Span(*(np.asarray(end, node.dtype) for end in (-error, error))))
    has_poles = (a.span.lower < 0) | (b.span.lower < 0)
    nan = a.nan | b.nan | a.span.has_zero() | b.span.has_zero() | has_poles | terms[2].span.is_unbounded()
    return elementary.unless(has_poles, Value(span, nan, form))


ELEMENTWISE: dict[str, Rule] = {
    **dict.fromkeys(elementary.NAMES, _curve),
    "neg": lambda node, basis, x: negate(x),
    "add": lambda node, basis, a, b: add(a, b),
    "sub": lambda node, basis, a, b: add(a, negate(b)),
    "mul": _product,
    "div": _divide,
    "exp": _exp,
    "share": _share,
    "square": _square,
    **dict.fromkeys(("log", "log1p"), lambda node, basis, x: logarithm(node.name, basis, x)),
    "log1p_square": _log1p_square,
    "integer_pow": _integer_power,
    "pow": _power,
    "sin": lambda node, basis, x: elementary.wave("sin", x),
    "cos": lambda node, basis, x: elementary.wave("cos", x),
    "tan": lambda node, basis, x: elementary.tangent(x),
    "round": lambda node, basis, x: Value(x.span.map(node.bind), x.nan),
    "rem": _remainder,
    "atan2": _angle,
    "betaln": _log_beta,
}
