"""The check that all tests of soundness share."""

import gc

import jax
import numpy as np
import pytest

from jaxsamp import bounds
from tests.bounds.interpreter import interpret


def random_boxes(rng, count, dimension, dtype):
    """Boxes of every size and place: points, half lines, whole lines, and ends at 0 and 1."""
    shape = (count, dimension)
    centre = rng.normal(size=shape) * rng.choice([0.01, 0.5, 1, 1, 3, 30], shape)
    radius = 10 ** rng.uniform(-5, 1.5, (count, 1)) * rng.choice([0, 0.1, 1, 1, 1], shape)
    centre = np.where(rng.random((count, 1)) < 0.4, np.abs(centre), centre)
    low, high = centre - radius, centre + radius
    chance = rng.choice([0, 0, 0.5], (count, 1))
    low, high = (
        np.where(rng.random(shape) < chance, rng.choice([far, far, 0, 1], shape), end)
        for end, far in ((low, -np.inf), (high, np.inf))
    )
    return np.minimum(low, high).astype(dtype), np.maximum(low, high).astype(dtype)


def points_in(rng, low, high, count):
    """Corners, points next to them, and points all over the box, far into its tails too."""
    low, high = low[:, None], high[:, None]
    shape = (len(low), count, low.shape[-1])
    reach = 10 ** rng.uniform(-1, 5, shape)
    start = np.where(np.isfinite(low), low, np.minimum(high, 0) - reach)
    stop = np.where(np.isfinite(high), high, np.maximum(low, 0) + reach)
    share = np.choose(
        rng.integers(6, size=shape), [0, 1, 0.5, 1e-3 * rng.random(shape), *rng.random((2, *shape))]
    )
    return np.clip((start * (1 - share) + stop * share).astype(low.dtype), low, high)


def check_encloses(f, dimension, dtype=np.float32, seed=0, enclose=bounds.enclose, compiled=False):
    """Assert that no compiled value of `f` falls outside its enclosure. Returns boxes and enclosures."""
    rng = np.random.default_rng(seed)
    low, high = random_boxes(rng, 400, dimension, dtype)
    points = points_in(rng, low, high, 24)
    each_box = jax.vmap(lambda a, b: enclose(f, a, b))
    with jax.enable_x64(dtype == np.float64):
        ends = jax.jit(each_box)(low, high) if compiled else interpret(each_box, low, high)
        values = jax.jit(jax.vmap(jax.vmap(f)))(points)
    faults = []
    for (path, value), *both in zip(
        jax.tree.leaves_with_path(values), *map(jax.tree.leaves, ends), strict=True
    ):
        name, value, (lower, upper) = jax.tree_util.keystr(path), np.asarray(value), map(np.asarray, both)
        assert lower.dtype == upper.dtype == value.dtype, name
        assert np.all(lower <= upper), f"{name} has a NaN end, or ends that cross"
        for box, point, *entry in np.argwhere((value < lower[:, None]) | (value > upper[:, None]))[:1]:
            faults.append(
                f"{name}{entry} is {value[box, point, *entry]!r} at {points[box, point]}, outside "
                f"[{lower[box, *entry]!r}, {upper[box, *entry]!r}] on {low[box]} to {high[box]}"
            )
    assert not faults, "\n".join(faults)
    return (low, high), ends


@pytest.fixture(autouse=True)
def _quickly(unoptimized):
    """Tracing makes many small objects, and looking through them would take much of the time."""
    gc.disable()
    yield
    gc.enable()


@pytest.fixture
def encloses():
    return check_encloses
