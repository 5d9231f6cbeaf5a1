"""Runs a traced function step by step, which for one batch of boxes is far quicker than compiling it.

Exactly rounded operations go to NumPy, with subnormal results flushed to zero. The rest go to XLA.
"""

import jax
import numpy as np
from jax.extend.core import Literal

_UFUNCS = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "abs": np.abs},
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal, "eq": np.equal},
    **{"ne": np.not_equal, "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert},
    **{"max": np.maximum, "min": np.minimum, "is_finite": np.isfinite, "square": np.square},
}
_REDUCTIONS = {
    **{"reduce_sum": np.sum, "reduce_max": np.max, "reduce_min": np.min},
    **{"reduce_and": np.all, "reduce_or": np.any},
}
_CURVES = {"exp", "log", "log1p", "sqrt", "logistic", "sin", "cos", "tanh", "lgamma", "digamma"}
_CHUNK = 1024  # one shape for all arrays, so that each curve is compiled once


def _in_numpy(name, params, args, aval):
    x = args[0] if args else None
    is_float = args and x.dtype.kind == "f"
    if name in _UFUNCS:
        return _UFUNCS[name](*args)
    if name in _REDUCTIONS and x.size:
        return _REDUCTIONS[name](x, tuple(params["axes"]))
    if name == "div" and is_float:
        return x / args[1]
    if name == "select_n" and x.dtype == bool:
        return np.where(x, args[2], args[1])
    if name == "broadcast_in_dim":
        new_axes = [i for i in range(aval.ndim) if i not in params["broadcast_dimensions"]]
        return np.broadcast_to(np.expand_dims(x, new_axes), aval.shape)
    if name in ("reshape", "squeeze") and params.get("dimensions" if name == "reshape" else "") is None:
        return x.reshape(aval.shape)
    if name == "transpose":
        return x.transpose(params["permutation"])
    if name == "slice":
        steps = params["strides"] or [1] * x.ndim
        return x[tuple(map(slice, params["start_indices"], params["limit_indices"], steps))]
    if name == "concatenate":
        return np.concatenate(args, params["dimension"])
    if name == "pad" and all(min(a, b) >= 0 and c == 0 for a, b, c in params["padding_config"]):
        return np.pad(x, [ends[:2] for ends in params["padding_config"]], constant_values=args[1])
    if name == "convert_element_type" and (not is_float or aval.dtype.kind == "f"):
        return x.astype(aval.dtype)
    if name == "bitcast_convert_type":
        return x.view(aval.dtype)
    if name == "shift_right_arithmetic":
        return x >> args[1]
    return None


def _apply(eqn, args):
    name, params = eqn.primitive.name, eqn.params
    if name in ("jit", "custom_jvp_call"):
        return _run(params["jaxpr" if name == "jit" else "call_jaxpr"], args)
    aval = eqn.outvars[0].aval
    if name in _CURVES:
        chunks = np.resize(args[0], (-(-args[0].size // _CHUNK), _CHUNK))
        results = np.array([eqn.primitive.bind(chunk, **params) for chunk in chunks], aval.dtype)
        return [results.ravel()[: args[0].size].reshape(aval.shape)]
    if (result := _in_numpy(name, params, args, aval)) is None:
        result = eqn.primitive.bind(*args, **params)
        return [np.asarray(x) for x in (result if eqn.primitive.multiple_results else [result])]
    result = np.asarray(result, aval.dtype)
    if name in ("add", "sub", "mul", "div", "square") and aval.dtype in (np.float32, np.float64):
        result = np.where(np.abs(result) < np.finfo(aval.dtype).tiny, 0 * result, result)
    return [result]


def _run(closed, args):
    jaxpr = getattr(closed, "jaxpr", closed)
    scope = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))
    read = lambda var: np.asarray(var.val if isinstance(var, Literal) else scope[var], var.aval.dtype)
    for eqn in jaxpr.eqns:
        scope.update(zip(eqn.outvars, _apply(eqn, [read(var) for var in eqn.invars]), strict=True))
    return [read(var) for var in jaxpr.outvars]


def interpret(function, *args):
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    with np.errstate(all="ignore"):
        return jax.tree.unflatten(jax.tree.structure(shapes), _run(closed, jax.tree.leaves(args)))
