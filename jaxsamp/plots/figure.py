"""The choice of figure for a result."""

import importlib
from typing import Any

import numpy as np

from jaxsamp.core.tree import is_traced
from jaxsamp.importance.tuning.tune import Tuned
from jaxsamp.importance.weights import Weighted
from jaxsamp.plots import chains, curves
from jaxsamp.run.trace import Trace
from jaxsamp.tempering.annealing import Annealed

_PAINTERS: dict[type, Any] = {
    Trace: chains.paint_trace,
    Weighted: curves.paint_weights,
    Tuned: curves.paint_tuning,
    Annealed: curves.paint_annealing,
}
_STYLE = {"axes.spines.top": False, "axes.spines.right": False, "font.size": 9, "legend.frameon": False}


def plot(result: Any) -> Any:
    """A matplotlib `Figure` that shows whether a result is sound. It needs the extra `jaxsamp[plot]`.

    For a trace it has the marginals, the pairs and each chain's ranks, of the six coordinates with the highest
    R-hat at most. For weights it has their tail and k̂; for a tuning, its history; for an annealing, its schedule.

    Args:
        result: What `sample`, `infer`, `resume`, `load`, `importance_sample`, `tune` or `anneal` returned.

    >>> trace = js.sample(jax.random.key(0), js.metropolis_hastings(lambda x: -x @ x / 2), jnp.zeros(2))
    >>> type(js.plot(trace)).__name__
    'Figure'
    """
    paint = next((paint for kind, paint in _PAINTERS.items() if isinstance(result, kind)), None)
    if paint is None:
        raise TypeError(
            "result must come from js.sample, js.infer, js.importance_sample, js.tune or js.anneal, but got "
            f"{type(result).__name__}."
        )
    if is_traced(result) or np.ndim(result.status) > isinstance(result, Trace):
        raise TypeError(
            "js.plot needs one finished result. Call it outside jit, and take a result out of a vmapped batch with "
            "jax.tree.map(lambda leaf: leaf[i], result)."
        )
    try:
        pyplot = importlib.import_module("matplotlib.pyplot")
    except ImportError as error:
        raise ImportError(
            "js.plot needs matplotlib: pip install matplotlib (the extra 'jaxsamp[plot]')."
        ) from error
    with pyplot.rc_context(_STYLE), np.errstate(all="ignore"):
        figure = pyplot.figure(figsize=(9, 3.6), layout="constrained")
        try:
            paint(figure, result)
        except BaseException:
            pyplot.close(figure)
            raise
    return figure
