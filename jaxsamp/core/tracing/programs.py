"""What a function computes, apart from its constants: a jaxpr that can be compared, and run on other data."""

import functools
import hashlib
import math
import os
import weakref
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

_JAX = os.path.join(os.path.dirname(jax.__file__), "_src", "")
_PACKAGE = os.path.join(os.path.dirname(os.path.dirname(os.path.dirname(__file__))), "")
# Their rules are Python functions, new at each trace, which JAX runs only when it differentiates.
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
_fingerprints: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def _bind(equation: Any, inputs: Sequence[Any]) -> Sequence[Any]:
    """The results of one equation."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


class Equations(NamedTuple):
    """A jaxpr's variables for `constants` and `inputs`, its `steps`, and its `outputs`."""

    constants: Sequence[Any]
    inputs: Sequence[Any]
    steps: Sequence[Any]
    outputs: Sequence[Any]

    @classmethod
    def of(cls, jaxpr: Any) -> "Equations":
        return cls(jaxpr.constvars, jaxpr.invars, jaxpr.eqns, jaxpr.outvars)

    def run(self, constants: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
        values = dict(zip([*self.constants, *self.inputs], [*constants, *inputs], strict=True))
        read = lambda atom: atom.val if isinstance(atom, Literal) else values[atom]
        for step in self.steps:
            values.update(zip(step.outvars, _bind(step, [*map(read, step.invars)]), strict=True))
        return [*map(read, self.outputs)]


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _open(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    return (jaxpr.jaxpr, jaxpr.consts) if isinstance(jaxpr, ClosedJaxpr) else (jaxpr, ())


def _inner(value: Any) -> Iterator[tuple[Any, Sequence[Any]]]:
    """Each jaxpr in a parameter of an equation, with its constants."""
    if isinstance(value, ClosedJaxpr | Jaxpr):
        yield _open(value)
    elif isinstance(value, tuple):
        for item in value:
            yield from _inner(item)


def _source(jaxpr: Any) -> str:
    """Where the function that made a jaxpr is defined."""
    return str(jaxpr.debug_info.func_src_info).partition(" at ")[2]


def digest(array: Any) -> Any:
    """A hashable stand-in for the numbers in an array."""
    if isinstance(array, jax.core.Tracer) or not getattr(array, "is_fully_addressable", True):
        return id(array)
    if jnp.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    return array.tobytes() if array.size < 8 else hashlib.sha256(array.tobytes()).digest()


class _Identical:
    """A parameter that cannot be hashed, and so equals only itself."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identical) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def _derivative(equation: Any) -> Any:
    """The jaxpr of an equation's pullback, or None if it has none."""
    avals = [atom.aval for atom in equation.invars]
    first = equation.params["num_consts"]
    varied = [i for i in range(first, len(avals)) if jnp.issubdtype(avals[i].dtype, jnp.inexact)]

    def pullback(*inputs: Any) -> Any:
        def forward(changed: dict[int, Any]) -> list[Any]:
            results = _bind(equation, [changed.get(i, given) for i, given in enumerate(inputs)])
            return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

        results, backward = jax.vjp(forward, {i: inputs[i] for i in varied})
        return backward(results)

    try:
        return jax.make_jaxpr(pullback)(*avals)
    except Exception:  # A sampler that needs the derivative meets the same error, and reports it.
        return None


class _Fingerprint:
    """A jaxpr without its variables' names: its `operations`, and the `numbers` that are written into it.

    `arrays` hold those numbers. `bodies` are the variables of the inner jaxprs that a user's
    code made, and that JAX may have taken from its cache.
    """

    def __init__(self, equations: Equations, with_rules: bool = True) -> None:
        self.numbers: list[Any] = []
        self.arrays: list[Any] = []
        self.bodies: set[int] = set()
        self._with_rules = with_rules
        inputs = [*equations.constants, *equations.inputs]
        places = {variable: place for place, variable in enumerate(inputs)}

        def name(atom: Any) -> Any:
            if not isinstance(atom, Literal):
                return places[atom]
            self.numbers.append(digest(atom.val))
            self.arrays.append(atom.val)
            return atom.aval

        operations = [tuple(variable.aval for variable in inputs)]
        for equation in equations.steps:
            operands = tuple(map(name, equation.invars))
            operations.append((equation.primitive, operands, self._parameters(equation), equation.ctx))
            for variable in equation.outvars:
                places[variable] = len(places)
        self.operations = (*operations, tuple(map(name, equations.outputs)))

    def _parameters(self, equation: Any) -> Any:
        name, params = equation.primitive.name, equation.params
        if name in _CUSTOM_DERIVATIVES:
            source = _source(_open(params["call_jaxpr"])[0])
            is_known = source.startswith((_JAX, _PACKAGE))
            rule = _derivative(equation) if self._with_rules and not is_known else None
            # A rule may call its own function, so the rules within it are left out.
            rule = None if rule is None else self._jaxpr(*_open(rule), with_rules=False)
            return self._parameter(params["call_jaxpr"]), source if is_known else rule
        before = set(self.bodies)
        described = tuple((key, self._parameter(value)) for key, value in params.items())
        for jaxpr, _ in _inner(tuple(params.values())):
            source = _source(jaxpr)
            if source.startswith((_JAX, _PACKAGE)):
                continue
            if name == "jit" and "-packages" not in source:  # The user's own jit keeps its meaning.
                self.bodies = before
            else:
                self.bodies.update(map(id, [*jaxpr.invars, *jaxpr.outvars]))
        return described

    def _parameter(self, value: Any) -> Any:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            return self._jaxpr(*_open(value), with_rules=self._with_rules)
        if isinstance(value, tuple | list):
            return tuple(map(self._parameter, value))
        if isinstance(value, np.ndarray):
            return value.shape, value.dtype, digest(value)
        try:
            hash(value)
        except TypeError:
            return _Identical(value)
        return value

    def _jaxpr(self, jaxpr: Any, constants: Sequence[Any], with_rules: bool) -> Any:
        known = _fingerprints.setdefault(jaxpr, {})
        if with_rules not in known:
            known[with_rules] = _Fingerprint(Equations.of(jaxpr), with_rules)
        inner = known[with_rules]
        self.numbers += [*inner.numbers, *map(digest, constants)]
        self.arrays += [*inner.arrays, *constants]
        self.bodies |= inner.bodies
        return inner.operations


def _size(atoms: Sequence[Any]) -> int:
    return max((math.prod(getattr(atom.aval, "shape", ())) for atom in atoms), default=0)


def _stages(whole: Equations) -> tuple[Equations, Equations]:
    """The work on the constants alone, and the rest, which takes the results of that as its constants."""
    known, from_data = set(whole.constants), set(whole.constants)
    early, folded = [], list(whole.constants)
    for step in whole.steps:
        operands = _variables(step.invars)
        if not step.effects and known.issuperset(operands):
            early.append(step)
            known.update(step.outvars)
            if not from_data.isdisjoint(operands):  # XLA folds the others itself.
                from_data.update(step.outvars)
                # A broadcast is free where it is used, and costs memory if it is stored.
                folded += step.outvars if _size(step.outvars) <= _size(step.invars) else []
    late, needed, ready = [], set(_variables(whole.outputs)), set(folded)
    for step in reversed(whole.steps):
        if step.effects or (needed.intersection(step.outvars) and ready.isdisjoint(step.outvars)):
            late.append(step)
            needed.update(_variables(step.invars))
    passed = [variable for variable in folded if variable in needed]
    return Equations(whole.constants, [], early, passed), whole._replace(constants=passed, steps=late[::-1])


class Program:
    """Equations, and the `structure` of their outputs. Two are equal if they compute the same."""

    def __init__(self, equations: Equations, structure: Any) -> None:
        self.equations, self.structure = equations, structure
        self.fingerprint = found = _Fingerprint(equations)
        self._key = len(equations.constants), found.operations, tuple(found.numbers), structure
        self._hash = hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._hash == other._hash and self._key == other._key

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _stages(self) -> tuple[Equations, Equations]:
        return _stages(self.equations)

    def fold(self, constants: Sequence[Any]) -> list[Any]:
        """All that can be computed from the constants alone, as `log(sigma)` can. Do it outside any loop."""
        return self._stages[0].run(constants, [])

    def finish(self, folded: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
        """The outputs, given the results of `fold`."""
        return self._stages[1].run(folded, inputs)
