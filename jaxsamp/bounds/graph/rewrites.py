"""Rewrites of the graph: idioms that bound better as a whole, and primitives that reduce to simpler ones.

Idioms are recognised by their structure, never by name, so a user's own `softplus` is bounded as written.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamp.bounds.graph import scatters
from jaxsamp.bounds.graph.expressions import NONLINEAR, Expr, Graph, variable
from jaxsamp.proposals.special import log1p_square

# Elementwise functions with rules of their own: their arity, and primitives of which they use at least one.
_TEMPLATES = {
    "logaddexp": (2, {"log1p"}),
    "log1p_square": (1, {"log1p"}),
    "ndtr": (1, {"erfc", "polynomial"}),
    "log_ndtr": (1, {"erfc", "polynomial"}),
    "betaln": (2, {"lgamma"}),
}


def rewrite(graph: Graph, node: Expr, templates: tuple[str, ...] = tuple(_TEMPLATES)) -> Expr | None:
    """A better expression for the same value, or None."""
    if not isinstance(node.aval, list) and jnp.issubdtype(node.dtype, jnp.floating):
        for name in templates:
            if graph.names & _TEMPLATES[name][1]:
                holes, pattern = _template(name, node.dtype)
                found: dict[Expr, Expr] = {}
                if _matches(pattern, node, found) and all(hole in found for hole in holes):
                    args = [found[hole] for hole in holes]
                    if name == "log1p_square":
                        args.append(graph.call(lambda z: lax.log1p(lax.square(z)), *args))
                    return graph.node(name, args, node.aval)
    return _REWRITES[node.name](graph, node) if node.name in _REWRITES else None


@functools.cache
def _template(name: str, dtype: Any) -> tuple[list[Expr], Expr]:
    """The graph of the installed implementation, on scalars."""
    from jax.scipy import special

    earlier = tuple(_TEMPLATES)[: list(_TEMPLATES).index(name)]
    graph = Graph(functools.partial(rewrite, templates=earlier))
    holes = [variable(jax.ShapeDtypeStruct((), dtype), NONLINEAR) for _ in range(_TEMPLATES[name][0])]
    if name != "logaddexp" and dtype.itemsize < 4:
        return holes, Expr("nothing", (), {}, None, NONLINEAR)
    own: dict[str, Any] = {"logaddexp": jnp.logaddexp, "log1p_square": log1p_square}
    return holes, graph.call(own.get(name) or getattr(special, name), *holes)


def _matches(pattern: Expr, node: Expr, found: dict[Expr, Expr]) -> bool:
    while node.name == "broadcast_in_dim" and node.args[0].shape == ():
        node = node.args[0]
    if pattern in found:
        return found[pattern] is node
    found[pattern] = node
    if pattern.name == "input":
        return pattern.dtype == node.dtype
    if pattern.name != node.name or len(pattern.args) != len(node.args) or pattern.dtype != node.dtype:
        return False
    if pattern.name == "constant":
        return pattern.number is not None and repr(pattern.number) == repr(node.number)
    same = pattern.params.get("y") == node.params.get("y")
    return same and all(_matches(p, n, found) for p, n in zip(pattern.args, node.args, strict=True))


def _factors(node: Expr) -> tuple[Expr, list[tuple[Callable[..., Array], tuple[Expr, ...]]]]:
    """`node` as a base, and the constant scalings that are applied to it."""
    steps: list[tuple[Callable[..., Array], tuple[Expr, ...]]] = []
    while True:
        if node.name == "neg":
            steps.append((jnp.negative, ()))
            node = node.args[0]
        elif node.name in ("mul", "div") and not node.args[1].varies:
            steps.append((jnp.multiply if node.name == "mul" else jnp.divide, node.args[1:]))
            node = node.args[0]
        elif node.name == "mul" and not node.args[0].varies:
            steps.append((jnp.multiply, node.args[:1]))
            node = node.args[1]
        else:
            return node, steps


def _product(graph: Graph, node: Expr) -> Expr | None:
    """x * x is a square, and so is (-0.5 * x) * x."""
    if not all(arg.varies for arg in node.args) or not jnp.issubdtype(node.dtype, jnp.floating):
        return None
    if node.args[0] is node.args[1]:
        return graph.call(lax.square, node.args[0])
    (left, first), (right, second) = map(_factors, node.args)
    if left is not right:
        return None
    result = graph.call(lax.square, left)
    for function, constants in first + second:
        result = graph.call(function, result, *constants)
    return result


def _quotient(graph: Graph, node: Expr) -> Expr | None:
    """a / (a + c) is a share."""
    a, b = node.args
    if not b.varies or not jnp.issubdtype(node.dtype, jnp.floating):
        return None
    if b.name == "add" and a in b.args and a.varies:
        return graph.node("share", [a, b, b.args[b.args[0] is a]], node.aval)
    return None


def _power(graph: Graph, node: Expr) -> Expr | None:
    base = node.args[0]
    power = node.params["y"] if node.name == "integer_pow" else node.args[1].number
    if power is None or not float(power).is_integer() or abs(power) > 64 or base.shape != node.shape:
        return None
    if power == 0:
        return graph.call(jnp.ones_like, base)
    if power == 1:
        return base
    if power == 2:
        return graph.call(lax.square, base)
    if power < 0:
        return graph.call(lambda x: 1 / lax.integer_pow(x, -int(power)), base)
    return graph.call(lambda x: lax.integer_pow(x, int(power)), base) if node.name == "pow" else None


def _dot(graph: Graph, node: Expr) -> Expr:
    """A matrix product as elementwise products and a sum, where 0 * inf and squares can be seen."""
    summed, batch = node.params["dimension_numbers"]
    free = [
        [i for i in range(len(x.shape)) if i not in (*summed[s], *batch[s])] for s, x in enumerate(node.args)
    ]
    lead = len(summed[0]) + len(batch[0])

    def line_up(side: int, x: Array) -> Array:
        x = jnp.transpose(x, (*summed[side], *batch[side], *free[side])).astype(node.dtype)
        start = lead if side else x.ndim
        return jnp.expand_dims(x, range(start, start + len(free[1 - side])))

    factors = [graph.call(functools.partial(line_up, side), x) for side, x in enumerate(node.args)]
    params = {"axes": tuple(range(len(summed[0]))), "in_sequence": True}
    if all(x.varies for x in factors) or not jnp.issubdtype(node.dtype, jnp.floating):
        return graph.node("reduce_sum", [graph.call(jnp.multiply, *factors)], node.aval, **params)
    return graph.node("weighted_sum", sorted(factors, key=lambda x: x.varies), node.aval, **params)


def _reduce_prod(x: Array, axes: tuple[int, ...]) -> Array:
    x = jnp.moveaxis(x, axes, range(len(axes)))
    x = x.reshape((-1, *x.shape[len(axes) :]))
    while len(x) > 1:
        half = len(x) // 2
        x = jnp.concatenate([x[:half] * x[half : 2 * half], x[2 * half :]])
    return x[0] if len(x) else jnp.ones(x.shape[1:], x.dtype)


def _unspread(node: Expr) -> tuple[Expr, tuple[int, ...]]:
    """What `node` is a broadcast of, and the axes on which that lies."""
    axes = tuple(range(len(node.shape)))
    while node.name == "broadcast_in_dim":
        axes = tuple(axes[i] for i in node.params["broadcast_dimensions"])
        node = node.args[0]
    return node, axes


def _lines_up(node: Expr, operand: Expr, axes: tuple[int, ...]) -> bool:
    """Whether `node` is a reduction of `operand` over `axes` that is spread back over those same axes."""
    kept = tuple(i for i in range(len(operand.shape)) if i not in axes)
    return _unspread(node)[1] == kept


def _is_peak(node: Expr, operand: Expr, axes: tuple[int, ...]) -> bool:
    """Whether `node` is the maximum of `operand` over `axes`, perhaps with 0 in place of an infinity."""
    if node.name == "select_n" and node.args[0].name == "is_finite" and node.args[1].number == 0:
        if node.args[0].args[0] is not node.args[2]:
            return False
        node = node.args[2]
    if node.name == "max" and node.args[0].number == -np.inf:
        node = node.args[1]
    return node.name == "reduce_max" and node.args[0] is operand and tuple(node.params["axes"]) == axes


def _shifted_sum(total: Expr) -> tuple[Expr, tuple[int, ...], list[Expr]] | None:
    """For sum(exp(a - max(a)) * weights): the difference, the axes, and the weights if there are any."""
    if total.name != "reduce_sum":
        return None
    terms, axes, weights = total.args[0], tuple(total.params["axes"]), []
    if terms.name == "mul":
        terms, *weights = terms.args
    if terms.name != "exp" or terms.args[0].name != "sub":
        return None
    a, peak = terms.args[0].args
    fits = (
        a.shape == total.args[0].shape and _lines_up(peak, a, axes) and _is_peak(_unspread(peak)[0], a, axes)
    )
    return (terms.args[0], axes, weights) if fits else None


def _logsumexp(graph: Graph, node: Expr) -> Expr | None:
    """log |sum(exp(a - peak))| + peak."""
    log, peak = node.args
    if log.name != "log":
        return None
    total, place = _unspread(log.args[0].args[0] if log.args[0].name == "abs" else log.args[0])
    if not (found := _shifted_sum(total)):
        return None
    shifted, axes, weights = found
    if _unspread(peak) != (_unspread(shifted.args[1])[0], place):
        return None
    result = graph.node("logsumexp", [shifted.args[0], *weights], total.aval, axes=axes)
    return graph.call(lambda x: lax.broadcast_in_dim(x, node.shape, place), result)


def _softmax(graph: Graph, node: Expr) -> Expr | None:
    """shifted - log(sum(exp(shifted))), or exp(shifted) / sum(exp(shifted))."""
    outer, inner = ("log", None) if node.name == "sub" else (None, "exp")
    top, bottom = node.args
    if (outer and bottom.name != outer) or (inner and top.name != inner):
        return None
    top, bottom = (top, bottom.args[0]) if outer else (top.args[0], bottom)
    found = _shifted_sum(_unspread(bottom)[0])
    if not found or found[0] is not top or found[2] or not _lines_up(bottom, top, found[1]):
        return None
    a, axes = top.args[0], found[1]
    total = graph.node("logsumexp", [a], _unspread(bottom)[0].aval, axes=axes)
    difference = graph.call(lambda a, total: a - jnp.expand_dims(total, axes), a, total)
    result = graph.node("not_positive", [difference], node.aval)
    return result if outer else graph.call(lax.exp, result)


def _as(function: Callable[..., Array], *names: str) -> Callable[[Graph, Expr], Expr]:
    """Spell a primitive out as `function` of its operands and of the parameters in `names`."""
    return lambda graph, node: graph.call(
        functools.partial(function, **{name: node.params[name] for name in names}), *node.args
    )


_REWRITES: dict[str, Callable[[Graph, Expr], Expr | None]] = {
    **scatters.REWRITES,
    "mul": _product,
    "pow": _power,
    "integer_pow": _power,
    "dot_general": _dot,
    "add": _logsumexp,
    "sub": _softmax,
    "div": lambda graph, node: _softmax(graph, node) or _quotient(graph, node),
    "one_minus_square": _as(lambda x: (1 + x) * (1 - x)),
    "clamp": _as(lambda low, x, high: jnp.minimum(jnp.maximum(x, low), high)),
    "reduce_prod": _as(_reduce_prod, "axes"),
    "cumprod": _as(
        lambda x, axis, reverse: lax.associative_scan(lax.mul, x, reverse, axis), "axis", "reverse"
    ),
    "polynomial": _as(lambda x, *terms: functools.reduce(lambda total, c: total * x + c, terms[::-1])),
}
