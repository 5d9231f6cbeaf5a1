"""Pickling a trace whose model may not pickle, or may be missing where it is read."""

import contextlib
import pickle
import sys
from typing import Any


def dumps(parts: dict[str, Any], caller: str) -> dict[str, bytes]:
    """Each part that will pickle, on its own. cloudpickle and dill, if they are the `caller`, can take a lambda."""
    package = caller.rpartition(".")[0]
    pickler = sys.modules[package] if package.endswith(("cloudpickle", "dill")) else pickle
    packed = {}
    for name, part in parts.items():
        with contextlib.suppress(Exception):  # An object may raise anything when it is pickled.
            packed[name] = pickler.dumps(part)
    return packed


def loads(packed: dict[str, bytes]) -> dict[str, Any]:
    """The parts whose functions and classes can be found here."""
    parts = {}
    for name, data in packed.items():
        with contextlib.suppress(Exception):
            parts[name] = pickle.loads(data)
    return parts
