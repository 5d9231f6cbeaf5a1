"""Whether a function is continuous and has a gradient, as a pathwise estimate needs.

Automatic differentiation passes over a jump in silence, and the estimate is then biased. So any operation that
could make one counts against the function, whether or not it does.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import Literal, jaxprs_in_params

from jaxsamp.core.tree import PyTree, is_float

# These jump, or hide a dependence from the gradient. So does any operation whose result is not a float.
_ROUGH = {"floor", "ceil", "round", "sign", "rem", "atan2", "reduce_precision", "stop_gradient"}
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


def _has_jump(jaxpr: Any, varies: list[bool]) -> bool:
    """Whether an operation that may jump is applied to anything computed from the inputs that vary."""
    varying = {var for var, flag in zip(jaxpr.invars, varies, strict=True) if flag}
    for equation in jaxpr.eqns:
        inputs = [not isinstance(var, Literal) and var in varying for var in equation.invars]
        if not any(inputs):
            continue
        varying.update(equation.outvars)
        name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
        if equation.params.get("name") in _GUARDED or _is_guarded(inner):
            continue
        if name in _ROUGH or "callback" in name:
            return True
        if not inner and not all(is_float(var.aval.dtype) for var in equation.outvars):
            return True
        for body in inner:
            # In a loop any float may come to vary. A counter cannot, without an operation that jumps.
            is_call = name in _CALLS or name.startswith("custom_")
            floats = [is_float(var.aval.dtype) for var in body.invars]
            if _has_jump(body, inputs if is_call and len(inputs) == len(floats) else floats):
                return True
    return False


def _is_guarded(bodies: list[Any]) -> bool:
    return len(bodies) == 1 and bodies[0].debug_info.func_name in _GUARDED


def is_smooth(function: Callable[[PyTree], Array], like: PyTree) -> bool:
    """Whether `function` of a draw shaped `like` this is sure to be continuous, and can be differentiated."""
    if not all(map(is_float, jax.tree.leaves(like))):
        return False
    try:
        jaxpr = jax.make_jaxpr(function)(like).jaxpr
        if _has_jump(jaxpr, [True] * len(jaxpr.invars)):
            return False
        jax.eval_shape(jax.grad(function), like)
    except Exception:  # A fault of the function itself is raised again where it is evaluated, with advice.
        return False
    return True
