"""Checks shared by the tests of Markov chains."""

import contextlib

import jax
import numpy as np

KEY = jax.random.key(0)


def errors(values, truth):
    """How many standard errors the mean of (chain, draw, ...) values is from `truth`, by the chains' spread."""
    means = np.asarray(values, float).mean(1)
    return np.abs(means.mean(0) - truth) / (means.std(0, ddof=1) / np.sqrt(len(means)))


def assert_mean(values, truth):
    assert np.all(errors(values, truth) < 4.5), (np.mean(values, (0, 1)), truth, errors(values, truth))


def assert_moments(values, mean, variance):
    assert_mean(values, mean)
    assert_mean((np.asarray(values, float) - mean) ** 2, variance)


def assert_identical(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


@contextlib.contextmanager
def compilations():
    """A list that grows by one with each program that XLA compiles."""
    seen = []

    def listen(event, duration, **_):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
