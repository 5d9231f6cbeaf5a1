"""Functions of one variable: their span on an interval, and lines that lie above and below them."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsamp.bounds.enclosures import forms
from jaxsamp.bounds.enclosures.forms import Value
from jaxsamp.bounds.enclosures.intervals import Span, choose, epsilon, everything, negligible, point

_INF = math.inf
_ROOT_PI = math.sqrt(math.pi)


class Curve(NamedTuple):
    """What the rules need to know of a function g."""

    function: Callable[[Array], Array]
    slope: Callable[[Array], Array] | None  # g'; None if g jumps
    trend: int = 1  # 1 if g rises, -1 if it falls, 0 if it may do either, and turns only at `turn`
    bend: Any = 0  # 1 if g is convex, -1 if concave
    flips: bool = False  # whether `bend` holds on the right of 0, and its opposite on the left
    turn: float | None = None
    domain: tuple[float, float] = (-_INF, _INF)  # g is NaN outside
    image: tuple[float, float] = (-_INF, _INF)
    ulps: Any = 8  # the relative error of g and g' as computed
    floor: float = 0.0  # their absolute error
    curvature: Callable[[Array], Array] | None = None  # g'', to bend the tangent; monotone on each side of 0


def apply(curve: Curve, x: Value) -> Value:
    """The enclosure of g(x)."""
    inside, nan = x.span, x.nan
    if curve.domain != (-_INF, _INF):
        nan = nan | (inside.lower < curve.domain[0]) | (inside.upper > curve.domain[1])
        inside = inside.map(lambda end: _clip(end, curve.domain))
    if curve.trend:
        span = Span(*map(curve.function, inside[:: curve.trend]))
    else:
        span = _visit(curve.function, inside, curve.turn)
    span = _with_error(curve, span).settle().map(lambda end: _clip(end, curve.image))
    if x.form is None or curve.slope is None:
        return Value(span, nan)
    slopes = _visit(curve.slope, inside, 0.0 if curve.flips else None)
    bend = curve.bend
    if curve.flips:
        bend = jnp.where(inside.lower >= 0, bend, jnp.where(inside.upper <= 0, -bend, 0))
    return Value(span, nan, _lines(curve, x._replace(span=inside), span, slopes, bend))


def _clip(x: Array, limits: tuple[float, float]) -> Array:
    """Like `jnp.clip`, but a zero keeps its sign."""
    x = x if limits[0] == -_INF else jnp.where(x < limits[0], limits[0], x)
    return x if limits[1] == _INF else jnp.where(x > limits[1], limits[1], x)


def _visit(function: Callable[[Array], Array], span: Span, turn: float | None) -> Span:
    """The image of `span` under a function that is monotone on each side of `turn`."""
    stops = [*span] if turn is None else [*span, jnp.clip(turn, *span)]
    return functools.reduce(Span.hull, (point(function(stop)) for stop in stops))


def _with_error(curve: Curve, span: Span) -> Span:
    return span.pad(curve.ulps).widen(curve.floor) if curve.floor else span.pad(curve.ulps)


def _chords(curve: Curve, x: Span, centre: Array, at_centre: Span, bend: Any) -> Span:
    """The slopes from the centre to the two ends. If g bends one way, all others from there lie between."""
    left, right = (_with_error(curve, point(curve.function(end))) for end in x)
    left = at_centre.plus(left.negate()).map(lambda rise: rise / jnp.abs(centre - x.lower))
    right = right.plus(at_centre.negate()).map(lambda rise: rise / jnp.abs(x.upper - centre))
    chords = choose(bend > 0, Span(left.lower, right.upper), Span(right.lower, left.upper)).pad(4)
    return chords if isinstance(bend, int) else choose(bend == 0, everything(centre.dtype), chords)


def _lines(curve: Curve, x: Value, span: Span, slopes: Span, bend: Any) -> Span:
    """The mean-value form g(c) + slopes (x - c), with the tangent on the side where g bends away from it."""
    assert x.form is not None and curve.slope is not None
    centre = forms.pivot(x)
    distance = forms.shift(x.form, point(-centre))
    slope = curve.slope(centre)
    if curve.floor:
        tangent = _with_error(curve, point(slope)).times(distance)
    else:
        tangent = point(slope).times(distance, curve.ulps)
    at_centre = _with_error(curve, point(curve.function(centre)))
    slopes = _with_error(curve, slopes)
    if not isinstance(bend, int) or bend:
        slopes = slopes.meet(_chords(curve, x.span, centre, at_centre, bend))
    secants = slopes.times(distance)
    change = Span(
        jnp.where(bend > 0, tangent.lower, secants.lower), jnp.where(bend < 0, tangent.upper, secants.upper)
    )
    if curve.curvature:
        least = jnp.clip(0, *_visit(curve.curvature, x.span, 0.0).pad(curve.ulps + 4))
        least = jnp.where(jnp.isfinite(least), least, 0)
        extra = point(least / 2).times(forms.exact_product(distance, distance))
        extra = Span(jnp.where(bend > 0, extra.lower, 0), jnp.where(bend < 0, extra.upper, 0))
        change = forms.extend(change, len(extra.lower)).plus(extra)
    form = forms.shift(change, at_centre.widen(curve.floor) if curve.floor else at_centre)
    # Over a wide interval the slopes say less than the span does.
    is_useful = ~(
        (slopes.upper - slopes.lower) * (x.span.upper - x.span.lower) > 4 * (span.upper - span.lower)
    )
    is_useful &= jnp.isfinite(slopes.lower) & jnp.isfinite(slopes.upper)
    # A slope that underflows may matter beside a tiny value, or over a vast distance.
    size, small = jnp.abs(at_centre.upper), negligible(slope)
    is_clear = (jnp.abs(slope) > small) | (size >= small * jnp.abs(centre))
    is_clear &= (size == 0) | (size > small)
    keep = (
        is_clear & jnp.where(has_tangent, jnp.isfinite(slope), is_useful)
        for has_tangent in (bend > 0, bend < 0)
    )
    return forms.or_flat(form.pad(curve.ulps), span, *keep)


def unless(is_broken: Any, value: Value) -> Value:
    """`value`, but with nothing known where `is_broken`, as at a pole."""
    span = choose(is_broken, everything(value.span.lower.dtype), value.span)
    return Value(span, value.nan, value.form and forms.or_flat(value.form, span, ~is_broken, ~is_broken))


def reciprocal(x: Value) -> Value:
    """1 / x. The sign of a zero end tells on which side of the pole it lies."""
    vast = 0.25 / float(jnp.finfo(x.span.lower.dtype).tiny)  # beyond it 1 / x underflows, but a / x may not
    x = x._replace(span=Span(jnp.minimum(x.span.lower, vast), jnp.maximum(x.span.upper, -vast)))
    is_negative = jnp.signbit(x.span.lower)
    curve = Curve(lambda x: 1 / x, lambda x: -1 / x / x, -1, jnp.where(is_negative, -1, 1), ulps=4)
    return unless((is_negative != jnp.signbit(x.span.upper)) | (x.span.lower > x.span.upper), apply(curve, x))


def integer_power(n: int) -> Curve:
    function, slope = (lambda x: x**n), (lambda x: n * x ** (n - 1))
    if n % 2:
        return Curve(function, slope, bend=1, flips=True, ulps=n + 2)
    return Curve(function, slope, 0, 1, turn=0.0, ulps=n + 2)


def _passes(span: Span, phase: float, period: float) -> Array:
    """Whether `span` may hold phase + k period for some integer k."""
    turns = span.map(lambda end: (end - phase) / period).pad(4).widen(4 * epsilon(span.lower))
    return jnp.floor(turns.upper) >= turns.lower


def _wave_span(function: Callable[[Array], Array], crest: float, x: Span) -> Span:
    ends = _visit(function, x, None).widen(4 * epsilon(x.lower))
    return Span(
        jnp.where(_passes(x, crest + math.pi, math.tau), -1, jnp.maximum(ends.lower, -1)),
        jnp.where(_passes(x, crest, math.tau), 1, jnp.minimum(ends.upper, 1)),
    )


def wave(name: str, x: Value) -> Value:
    """sin or cos."""
    function, slope, crest = (lax.sin, lax.cos, math.pi / 2) if name == "sin" else (lax.cos, _minus_sin, 0.0)
    span, nan = _wave_span(function, crest, x.span).settle(), x.nan | x.span.is_unbounded()
    if x.form is None:
        return Value(span, nan)
    bend = jnp.where(span.lower > 0, -1, jnp.where(span.upper < 0, 1, 0))
    curve = Curve(function, slope, floor=4 * epsilon(span.lower))
    return Value(span, nan, _lines(curve, x, span, _wave_span(slope, crest - math.pi / 2, x.span), bend))


def _minus_sin(x: Array) -> Array:
    return -lax.sin(x)


def tangent(x: Value) -> Value:
    result = apply(Curve(lax.tan, None, ulps=16), x)._replace(nan=x.nan | x.span.is_unbounded())
    return unless(_passes(x.span, math.pi / 2, math.pi), result)


def _logistic_slope(x: Array) -> Array:
    return lax.logistic(x) * lax.logistic(-x)


def _bell(x: Array) -> Array:
    return jnp.exp(-x * x) * (2 / _ROOT_PI)


def _hazard(x: Array) -> Array:
    """The slope of log_ndtr, by its asymptotic series in the far left tail."""
    from jax.scipy.special import log_ndtr

    series = -x - 1 / x + 2 / x**3 - 10 / x**5
    return jnp.where(x < -8, series, jnp.exp(-x * x / 2 - math.log(math.tau) / 2 - log_ndtr(x)))


def lookup(name: str, x: Span) -> Curve:
    """The curve of a primitive in `NAMES`. Errors depend on the type, and some on the argument."""
    eps = epsilon(x.lower)
    if name in _SPECIAL:
        return _SPECIAL[name](x, eps)
    return _CURVES[name]


def _normal_cdf(x: Span, eps: float) -> Curve:
    from jax.scipy.special import ndtr

    ulps = 32 + 2 * jnp.clip(x.lower, -40, 0) ** 2
    return Curve(ndtr, lambda x: _bell(x / 2**0.5) / 8**0.5, 1, -1, True, image=(0, 1), ulps=ulps)


def _log_normal_cdf(x: Span, eps: float) -> Curve:
    from jax.scipy.special import log_ndtr

    return Curve(log_ndtr, _hazard, 1, -1, image=(-_INF, 0), ulps=128 + 5e-6 / eps, floor=8 * eps)


def _size(x: Span, limit: float) -> Array:
    return jnp.minimum(x.magnitude().upper, limit)


_POSITIVE, _UNIT = (0.0, _INF), (-1.0, 1.0)
_LOG_2 = math.log(2)

_SPECIAL: dict[str, Callable[[Span, float], Curve]] = {
    "ndtr": _normal_cdf,
    "log_ndtr": _log_normal_cdf,
    "erfc": lambda x, eps: Curve(
        lax.erfc, lambda x: -_bell(x), -1, 1, True, image=(0, 2), ulps=32 + 2 * jnp.clip(x.upper, 0, 28) ** 2
    ),
    "exp2": lambda x, eps: Curve(lax.exp2, lambda x: _LOG_2 * lax.exp2(x), bend=1, ulps=8 + _size(x, 1100)),
    "sinh": lambda x, eps: Curve(lax.sinh, lax.cosh, 1, 1, True, ulps=16 + _size(x, 720)),
    "cosh": lambda x, eps: Curve(lax.cosh, lax.sinh, 0, 1, turn=0.0, ulps=16 + _size(x, 720)),
    "lgamma": lambda x, eps: Curve(
        lax.lgamma, lax.digamma, 0, 1, turn=1.4616321449683623, ulps=16, floor=64 * eps
    ),
    "digamma": lambda x, eps: Curve(lax.digamma, None, ulps=16, floor=64 * eps),
}

_CURVES = {
    "abs": Curve(lax.abs, lambda x: jnp.where(x < 0, -1, jnp.ones_like(x)), 0, 1, turn=0.0, ulps=0),
    "square": Curve(lax.square, lambda x: 2 * x, 0, 1, turn=0.0, ulps=2),
    "exp": Curve(lax.exp, lax.exp, bend=1),
    "expm1": Curve(lax.expm1, lax.exp, bend=1, image=(-1, _INF), ulps=16),
    "log": Curve(lax.log, lambda x: 1 / jnp.abs(x), bend=-1, domain=_POSITIVE, ulps=4),
    "log2": Curve(jnp.log2, lambda x: 1 / (_LOG_2 * jnp.abs(x)), bend=-1, domain=_POSITIVE),
    "log1p": Curve(lax.log1p, lambda x: 1 / (1 + x), bend=-1, domain=(-1, _INF)),
    "sqrt": Curve(lax.sqrt, lambda x: 0.5 / jnp.sqrt(jnp.abs(x)), bend=-1, domain=_POSITIVE, ulps=4),
    "rsqrt": Curve(
        lambda x: lax.rsqrt(jnp.abs(x)), lambda x: -0.5 * jnp.abs(x) ** -1.5, -1, 1, domain=_POSITIVE
    ),
    "cbrt": Curve(lax.cbrt, lambda x: 1 / (3 * lax.cbrt(x) ** 2), 1, -1, True, ulps=256),
    "logistic": Curve(lax.logistic, _logistic_slope, 1, -1, True, image=(0, 1)),
    "tanh": Curve(lax.tanh, lambda x: 4 * _logistic_slope(2 * x), 1, -1, True, image=_UNIT, ulps=16),
    "erf": Curve(lax.erf, _bell, 1, -1, True, ulps=16),
    "atan": Curve(lax.atan, lambda x: 1 / (1 + x * x), 1, -1, True),
    "asinh": Curve(lax.asinh, lambda x: 1 / jnp.hypot(1, x), 1, -1, True, ulps=16),
    "acosh": Curve(
        lax.acosh, lambda x: lax.rsqrt(x - 1) * lax.rsqrt(x + 1), 1, -1, domain=(1, _INF), ulps=16
    ),
    "atanh": Curve(lax.atanh, lambda x: 1 / ((1 - x) * (1 + x)), 1, 1, True, domain=_UNIT, ulps=16),
    "asin": Curve(lax.asin, lambda x: lax.rsqrt((1 - x) * (1 + x)), 1, 1, True, domain=_UNIT, ulps=16),
    "acos": Curve(lax.acos, lambda x: -lax.rsqrt((1 - x) * (1 + x)), -1, -1, True, domain=_UNIT, ulps=16),
    "erf_inv": Curve(lax.erf_inv, None, domain=_UNIT, ulps=256),
    "bessel_i0e": Curve(lax.bessel_i0e, None, 0, turn=0.0, ulps=32),
    "floor": Curve(lax.floor, None, ulps=0),
    "ceil": Curve(lax.ceil, None, ulps=0),
    "sign": Curve(lax.sign, None, ulps=0),
}

NAMES = (*_CURVES, *_SPECIAL)
