"""`python -m benchmarks`: every benchmark, as tables of ratios. Run nothing else meanwhile."""

import argparse
import importlib
import os
import platform

import jax

from benchmarks.harness import report

GROUPS = [
    "workflow",
    "black_box",
    "metropolis",
    "hamiltonian",
    "extending",
    "gibbs",
    "tempering",
    "importance",
    "flows",
    "exact",
    "scaling",
]
WITH_POSTERIORDB = {"workflow", "black_box", "hamiltonian"}


def main():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"some of {', '.join(GROUPS)} (default: all)")
    parser.add_argument(
        "--posteriordb", metavar="FOLDER", help="data and reference moments; see docs/benchmarks.md"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(GROUPS):
        parser.error(f"no such group: {', '.join(sorted(unknown))}")
    machine = f"{jax.devices()[0].device_kind}, {os.cpu_count()} {platform.machine()} cores"
    print(f"JAX {jax.__version__}, Python {platform.python_version()}, {machine}")
    for group in arguments.groups or GROUPS:
        print(f"\n## {group}\n")
        run = importlib.import_module(f"benchmarks.{group}").run
        report(run(arguments.posteriordb) if group in WITH_POSTERIORDB else run())


if __name__ == "__main__":
    main()
