"""Where a parameter lives, for `js.infer(constraints=...)` and `js.unconstrain`."""

from jaxsamp.constraints.transforms import Between, Ordered, Periodic, Positive, Simplex

__all__ = ["Between", "Ordered", "Periodic", "Positive", "Simplex"]
