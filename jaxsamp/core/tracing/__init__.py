"""Compile code that calls a user's functions, and never run an old version of them.

`jit` traces a library function once, and notes each call that it makes to a user's `Function`. Next time
it traces only those calls again. If they compute the same, the compiled code runs on their new constants.
Where user code cannot be traced on its own, as a subclass's methods cannot, the whole is traced each time.
"""

from jaxsamp.core.tracing.compiling import jit
from jaxsamp.core.tracing.entry import doubts, entry_point
from jaxsamp.core.tracing.traced import Traced, trace

__all__ = ["Traced", "doubts", "entry_point", "jit", "trace"]
