"""What a second device gains, and what a checkpoint costs."""

import tempfile

import jax
import jax.numpy as jnp

from benchmarks.harness import Row, best_times, in_fresh_process, report
from benchmarks.metropolis import gaussian, ours

CASE = gaussian, jnp.zeros(10), 0.75, 1024, 100, 400


def device_times():
    return jax.device_count() > 1 and best_times(ours(*CASE), ours(*CASE, devices=2), repeats=4)


def checkpointed():
    with tempfile.TemporaryDirectory() as folder:
        return ours(*CASE, checkpoint=folder)()


def run():
    if times := in_fresh_process(device_times, JAX_NUM_CPU_DEVICES="2"):
        yield Row("two devices, 10-D Gaussian, 1,024 chains", times[0] / times[1], "× one", 1.4)
    plain, saved = best_times(ours(*CASE), checkpointed, repeats=2)
    yield Row("with a checkpoint, time", saved / plain, "× without", detail=f"a run of {plain:.1f} s")


if __name__ == "__main__":
    report(run())
