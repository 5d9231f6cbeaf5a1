"""Timing and reporting shared by the benchmarks. Each benchmark module has a `run()` that yields rows."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax


class Row(NamedTuple):
    """One measured figure. `target` is the least value that passes, or the most if `at_most`."""

    case: str
    value: float
    unit: str
    target: float | None = None
    at_most: bool = False
    detail: str = ""


def seconds(function: Callable[[], Any]) -> float:
    """The wall time of one call, until its arrays are ready."""
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def best_times(*functions: Callable[[], Any], repeats: int = 5) -> list[float]:
    """The best warm time of each function. They take turns, so that drift touches all alike."""
    rounds = [[seconds(function) for function in functions] for _ in range(repeats + 1)]
    return [min(times) for times in zip(*rounds[1:], strict=True)]


def peak_memory() -> int:
    """The most bytes that this process has held. On Linux, `getrusage` would include the peak of its parent."""
    if sys.platform == "linux":
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def report(rows: Iterable[Row]) -> list[Row]:
    """Print rows as a Markdown table while they are measured."""
    print("| case | result | target | detail |\n|---|---|---|---|")
    seen = []
    for row in rows:
        target = ""
        if row.target is not None:
            met = row.value <= row.target if row.at_most else row.value >= row.target
            target = f"{'≤' if row.at_most else '≥'} {row.target:g}{'' if met else ', missed'}"
        print(f"| {row.case} | {row.value:.3g}{row.unit} | {target} | {row.detail} |", flush=True)
        seen.append(row)
    return seen


def in_fresh_process(function: Callable[..., Any], *args: Any, **environment: str) -> Any:
    """The JSON-able result of `function(*args)` in a new Python, where nothing is compiled yet."""
    module = sys.modules[function.__module__].__spec__.name
    code = f"import json, {module} as m; print(json.dumps(m.{function.__name__}(*{args!r})))"
    # A second process on a GPU must not try to reserve most of its memory.
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} | environment
    output = subprocess.run([sys.executable, "-c", code], env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(output.stdout.splitlines()[-1])
