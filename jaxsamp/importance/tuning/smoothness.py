"""Whether a function is continuous and has a gradient, as a pathwise estimate needs.

Automatic differentiation passes over a jump in silence, and the estimate is then biased. So any operation that
could make one counts against the function, whether or not it does. A jump made by dividing, as in x / |x|, is
not seen.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import Array
from jax.extend.core import Literal, jaxprs_in_params

from jaxsamp.core.tree import PyTree, is_float

# These jump, or hide a dependence from the gradient. So does any operation whose result is not a float.
_ROUGH = {"floor", "ceil", "round", "sign", "rem", "atan2", "reduce_precision", "stop_gradient"}
_TOTAL = {  # these take every real number
    *(
        "add",
        "add_any",
        "sub",
        "mul",
        "div",
        "neg",
        "abs",
        "max",
        "min",
        "square",
        "integer_pow",
        "dot_general",
    ),
    *("exp", "expm1", "logistic", "tanh", "sin", "cos", "atan", "erf", "reduce_sum", "reduce_max", "cumsum"),
    *("slice", "dynamic_slice", "gather", "split", "concatenate", "pad", "rev", "transpose", "reshape"),
    *("squeeze", "broadcast_in_dim", "convert_element_type", "copy", "select_n", "stack", "unstack"),
}
_CALLS = {"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat", "remat2"}
# JAX's own functions, whose branches only keep rounding errors away.
_GUARDED = {
    "softplus",
    "logaddexp",
    "log_sigmoid",
    "_logaddexp",
    "_logsumexp",
    "xlogy",
    "xlog1py",
    "log_ndtr",
}


def _applied(jaxpr: Any, varies: list[bool]) -> Iterator[Any]:
    """The operations, at any depth, on anything that is computed from the inputs that vary."""
    varying = {var for var, flag in zip(jaxpr.invars, varies, strict=True) if flag}
    for equation in jaxpr.eqns:
        inputs = [not isinstance(var, Literal) and var in varying for var in equation.invars]
        if not any(inputs):
            continue
        varying.update(equation.outvars)
        name, bodies = equation.primitive.name, list(jaxprs_in_params(equation.params))
        if not bodies:
            yield equation
        for body in bodies:
            if (equation.params.get("name") or body.debug_info.func_name) in _GUARDED:
                continue
            # In a loop any float may come to vary. A counter cannot, without an operation that jumps.
            floats = [is_float(getattr(var.aval, "dtype", bool)) for var in body.invars]
            is_call = (name in _CALLS or name.startswith("custom_")) and len(inputs) == len(floats)
            yield from _applied(body, inputs if is_call else floats)


def _operations(function: Callable[[PyTree], Array], like: PyTree) -> Iterator[Any]:
    jaxpr = jax.make_jaxpr(function)(like).jaxpr
    return _applied(jaxpr, [True] * len(jaxpr.invars))


def _may_jump(equation: Any) -> bool:
    name = equation.primitive.name
    return (
        name in _ROUGH
        or "callback" in name
        or not all(is_float(getattr(var.aval, "dtype", bool)) for var in equation.outvars)
    )


def is_smooth(function: Callable[[PyTree], Array], like: PyTree) -> bool:
    """Whether `function` of a draw shaped `like` this has no operation that jumps, and can be differentiated."""
    try:
        if not all(map(is_float, jax.tree.leaves(like))) or any(map(_may_jump, _operations(function, like))):
            return False
        jax.eval_shape(jax.grad(function), like)
    except Exception:  # A fault of the function itself is raised again where it is evaluated, with advice.
        return False
    return True


def is_defined_everywhere(function: Callable[[PyTree], Array], like: PyTree) -> bool:
    """Whether `function` is sure to have no edge beyond which it is NaN, as a logarithm has."""
    return all(equation.primitive.name in _TOTAL for equation in _operations(function, like))
