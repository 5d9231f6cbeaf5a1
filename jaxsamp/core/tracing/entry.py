"""The span of one call of a public function, during which the model is taken not to change."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax

from jaxsamp.core import callbacks
from jaxsamp.core.checks import note_table
from jaxsamp.core.status import warn

F = TypeVar("F", bound=Callable[..., Any])

# The samplers compute with NaN on purpose, and mix types and ranks.
_SETTINGS: dict[Any, Any] = {
    jax.debug_nans: False,
    jax.debug_infs: False,
    jax.numpy_dtype_promotion: "standard",
    jax.numpy_rank_promotion: "allow",
}
_memo: contextvars.ContextVar[dict[Any, Any]] = contextvars.ContextVar("memo")


@contextlib.contextmanager
def setting(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def entry_point(function: F) -> F:
    """Mark a public function. A call of it traces each user function once, and ignores JAX's debugging flags."""

    @functools.wraps(function)
    def enter(*args: Any, **kwargs: Any) -> Any:
        if _memo.get(None) is not None:
            return function(*args, **kwargs)
        with setting(_memo, {}), callbacks.Watch(), contextlib.ExitStack() as stack:
            for flag, value in _SETTINGS.items():
                if flag.value != value:
                    stack.enter_context(flag(value))
            if cast(Any, jax.config).jax_disable_jit:  # Uncompiled, the loops would take hours.
                stack.enter_context(jax.disable_jit(False))
            try:
                return function(*args, **kwargs)
            except Exception as error:
                note_table(error)
                raise

    return cast(F, enter)


def remembered(key: Any, compute: Callable[[], Any]) -> Any:
    """`compute()`, once in a call of an entry point."""
    memo = _memo.get()
    if key not in memo:
        memo[key] = compute()
    return memo[key]


def doubt(message: str) -> None:
    """Warn of a fault in the model, once in a call of an entry point."""
    remembered(message, functools.partial(warn, message))


def doubts() -> tuple[str, ...]:
    """The faults in the model that this call has warned of."""
    return tuple(key for key in _memo.get({}) if isinstance(key, str))
