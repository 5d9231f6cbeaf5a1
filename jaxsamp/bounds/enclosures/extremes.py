"""How large a form gets on its box, and how fast it grows in a tail or vanishes at an end.

Within this module the features lie on the last axis.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.bounds.enclosures.forms import Basis, Value
from jaxsamp.bounds.enclosures.intervals import Span, down, epsilon, negligible, up


class _Separable(NamedTuple):
    """constant + sum_k (linear[k] t_k + square[k] t_k² + log[k] logarithm_k)."""

    constant: Array
    linear: Array
    square: Array
    log: Array


def _by_coordinate(x: Array) -> Array:
    """The two distances of each coordinate, of which one is always zero, on a new last axis but one."""
    return x.reshape((*x.shape[:-1], 2, -1))


def _separate(basis: Basis, rows: Array) -> _Separable:
    """An upper bound on `rows` without products of different distances."""
    n, reach = len(basis.reach), basis.reach.astype(rows.dtype)
    rows = jnp.moveaxis(rows, 0, -1)
    constant, linear = rows[..., 0], rows[..., 1 : 1 + n]
    log = rows[..., 1 + n : 1 + 2 * n] if rows.shape[-1] > 1 + n else jnp.zeros_like(linear)
    if rows.shape[-1] <= 1 + 2 * n:
        return _Separable(constant, linear, jnp.zeros_like(linear), log)
    square = rows[..., 1 + 2 * n :: n + 1]
    if n == 2:
        return _Separable(constant, linear, square, log)
    table = rows[..., 1 + 2 * n :].reshape((*constant.shape, n, n))
    k, j = np.indices((n, n))
    cross = jnp.where((k - j) % (n // 2) == 0, 0, jnp.maximum(table + jnp.swapaxes(table, -1, -2), 0))
    # Where both squares pull down hard, they absorb the product, as 2 s t <= r s² + t² / r. Elsewhere the
    # shorter distance is taken at its reach.
    is_stiff = square * reach**2 < -16
    absorbed = is_stiff[..., :, None] & is_stiff[..., None, :]
    ratio = jnp.sqrt(square[..., :, None] / square[..., None, :])
    is_longer = (reach[:, None] > reach) | ((reach[:, None] == reach) & (k < j))
    more_square = jnp.where(absorbed, cross * ratio / 2, 0).sum(-1)
    more_linear = jnp.where(~absorbed & is_longer & (cross != 0), cross * reach, 0).sum(-1)
    return _Separable(constant, up(linear + up(more_linear, n + 4)), up(square + up(more_square, n + 4)), log)


def _peak(linear: Array, square: Array, reach: Array) -> Array:
    """The maximum of linear t + square t² for t from 0 to reach."""
    linear, square = up(linear, 4), up(square, 4)
    t = jnp.where(square < 0, jnp.clip(linear / (-2 * square), 0, reach), reach)
    slope = linear + jnp.where(square == 0, 0, square * t)
    return jnp.where(slope <= 0, 0, slope * t)


def _total(constant: Array, gains: Array) -> Array:
    return up(constant + up(_by_coordinate(gains).max(-2).sum(-1), gains.shape[-1] + 4))


def _maximum(basis: Basis, rows: Array) -> Array:
    reach, unit = basis.reach.astype(rows.dtype), basis.unit.astype(rows.dtype)
    if len(rows) == basis.num_linear:
        linear = jnp.moveaxis(rows[1:], 0, -1)
        return _total(rows[0], jnp.where(linear <= 0, 0, linear * reach))
    constant, linear, square, log = _separate(basis, rows)
    # A rising logarithm is below its tangent at unit + t = touch, which is put just past the maximum.
    drift = linear - 2 * square * unit
    touch = jnp.maximum(2.02 * log / (jnp.sqrt(drift**2 - 8 * square * log) - drift), unit)
    offset = log * (up(jnp.log(touch / unit) + unit / touch, 16) - 1)
    # One that only rounding has left over stays small, because floats end.
    is_residue = ~jnp.isfinite(touch) & (log < 1e-3)
    offset = jnp.where(is_residue, log * float(np.log(jnp.finfo(rows.dtype).max)), offset)
    offset = jnp.where(log <= 0, 0, jnp.where(jnp.isinf(reach), offset, jnp.inf))
    linear = up(linear + jnp.where((log <= 0) | is_residue, 0, up(log / touch)))
    return _total(constant, offset + _peak(linear, square, reach))


def extremes(basis: Basis, form: Span) -> Span:
    """The least and the greatest value that a form allows on the box. Either may be NaN."""
    return Span(-_maximum(basis, -form.lower), _maximum(basis, form.upper))


def tighten(basis: Basis, x: Value) -> Value:
    """`x`, with its span cut down to what its form allows."""
    if x.form is None:
        return x
    (lower, upper), margin = extremes(basis, x.form), negligible(x.form.lower)
    return x._replace(span=x.span.meet(Span(lower - margin, upper + margin)))


def _growth(basis: Basis, rows: Array) -> tuple[Array, Array, Array]:
    """An upper bound c + sum_k (a_k s_k + b_k s_k²) on `rows`, in the unbounded distances s = t / unit."""
    reach, unit = basis.reach.astype(rows.dtype), basis.unit.astype(rows.dtype)
    constant, linear, square, log = _separate(basis, rows)
    is_tail = jnp.isinf(reach)
    bounded = jnp.where(is_tail, 0, jnp.where(log <= 0, _peak(linear, square, reach), jnp.inf))
    linear = up(up(linear * unit) + jnp.maximum(log, 0))
    return (
        _total(constant, bounded),
        jnp.where(is_tail, linear, 0),
        jnp.where(is_tail, up(square * unit**2), 0),
    )


def log_rows(constant: Array, log: Array) -> Array:
    """Rows that have only a constant and logarithms."""
    log = jnp.moveaxis(log, -1, 0)
    return jnp.concatenate([constant[None], jnp.zeros_like(log), log])


def log_in_tails(basis: Basis, form: Span) -> Span:
    """The form of log(u), from how the form of u grows. An end is not finite where this shows nothing."""
    margin = (64 + basis.num_linear) * epsilon(form.upper)

    # u <= top * product_k (1 + s_k)^power_k
    c, a, b = _growth(basis, form.upper)
    power = jnp.where(b > 0, 2, a > 0).astype(c.dtype)
    top = jnp.maximum(c, jnp.maximum(a / jnp.maximum(power, 1), b).max(-1))
    upper = log_rows(up(jnp.log(top), 8) + margin, power)

    # Each of the n coordinates that u grows with has a share c / n + a s + b s² >= least (1 + s)^power,
    # and their sum is at least n times their geometric mean.
    c, a, b = (-part for part in _growth(basis, -form.lower))
    power = jnp.where(b > 0, 2, a > 0).astype(c.dtype)
    grows = _by_coordinate(power).max(-2) > 0
    n = grows.sum(-1).astype(c.dtype)
    share = (c / n)[..., None]
    half = jnp.minimum(a / 2, 0.9 * jnp.minimum(share, b))
    least = jnp.where(b > 0, (down(share * b, 8) - half**2) / (share + b - 2 * half), jnp.minimum(share, a))
    logs = down(jnp.log(_by_coordinate(jnp.where(power > 0, least, share)).min(-2)), 8 + basis.num_linear)
    constant = jnp.log(n) + jnp.where(grows, logs, 0).sum(-1) / n - margin
    holds = (c > 0) & ((b > 0) | ((b == 0) & (a >= 0))).all(-1)
    lower = log_rows(jnp.where(holds, constant, jnp.nan), power / n[..., None])
    return Span(lower, upper).pad(8)


def monomial(basis: Basis, form: Span) -> tuple[Any, Span, Array]:
    """Where u = size (t / reach)^power for one distance t that spans its side: that mask, size and powers."""
    n, reach = len(basis.reach), basis.reach.astype(form.lower.dtype)
    form = form.map(lambda rows: jnp.moveaxis(rows, 0, -1))
    is_used = (form.lower != 0) | (form.upper != 0)
    power = is_used[..., 1 : 1 + n].astype(reach.dtype)
    if is_used.shape[-1] > 1 + 2 * n:
        power += 2 * is_used[..., 1 + 2 * n :: n + 1].astype(reach.dtype)
    power = jnp.where(jnp.isfinite(reach) & (jnp.roll(reach, n // 2) == 0), power, 0)
    scale = jnp.where(power == 2, reach**2, jnp.where(power == 1, reach, 0)).sum(-1)
    size = form.map(lambda rows: rows.sum(-1) * scale).pad(4)
    return (is_used.sum(-1) == 1) & (size.lower > 0), size, power
