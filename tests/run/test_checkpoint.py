import contextlib
import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxsamp as js
from jaxsamp.run import checkpoint, driver, files
from tests.run.programs import killed
from tests.support import KEY, assert_identical

pytestmark = pytest.mark.usefixtures("unoptimized")

VERSION_1 = Path(__file__).parent / "checkpoint_v1"
START = {"k": np.int32(0), "x": np.zeros(2, np.float32)}
BLOCKS = {"k": js.jumps.IntegerWalk(), "x": js.jumps.RandomWalk()}


def model(centre, p):
    return -jnp.sum((p["x"] - centre) ** 2) / 2 - jnp.abs(p["k"])


def run(folder, key=KEY, target=Partial(model, 1.0), start=START, **options):
    sizes = dict(num_chains=3, num_warmup=40, num_draws=20, thin=2)
    return js.sample(key, js.gibbs(target, BLOCKS), start, checkpoint=folder, **sizes | options)


def results(trace):
    return trace.position, trace.logdensity, trace.acceptance_rate, trace.mean, trace.state.position


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def every_step(monkeypatch):
    monkeypatch.setattr(checkpoint, "SAVE_SECONDS", 0.0)
    monkeypatch.setattr(driver, "_CHUNK_SECONDS", 0.0)
    driver._pace_memory.cache_clear()


def fail_at(monkeypatch, owner, name, count, error):
    original, calls = getattr(owner, name), []

    def failing(*args):
        calls.append(1)
        if len(calls) == count:
            raise error
        return original(*args)

    monkeypatch.setattr(owner, name, failing)


@pytest.mark.parametrize("store", [True, False])
@pytest.mark.parametrize("count", [10, 55], ids=["in warm-up", "in sampling"])
def test_carries_on_bit_for_bit(tmp_path, every_step, monkeypatch, store, count):
    fail_at(monkeypatch, driver.Driver, "_advance", count, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, store=store)
    assert 0 < files.read_state(tmp_path).header["steps_done"] < 80
    whole = run(None, store=store)
    for trace in (run(tmp_path, store=store), run(tmp_path, store=store), js.load(tmp_path)):
        assert_identical(results(trace), results(whole))
    assert_identical(results(js.resume(run(tmp_path, store=store), 5)), results(js.resume(whole, 5)))


def test_twenty_kills(tmp_path):
    folder, rng, whole = tmp_path / "run", np.random.default_rng(0), killed.run()
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    with subprocess.Popen(
        [sys.executable, killed.__file__, folder], env=os.environ | cache, **pipes
    ) as starter:
        for stop in np.sort(rng.choice(np.arange(1, 40) * 20, 20, replace=False)):
            print(file=starter.stdin, flush=True)
            child = int(next(starter.stdout))
            assert any(int(line) >= stop for line in starter.stdout)
            time.sleep(rng.uniform(0, 0.005))
            os.kill(child, signal.SIGKILL)
            assert next(line for line in starter.stdout if "ended" in line).endswith(f"{-signal.SIGKILL}\n")
            saved = js.load(folder).position
            assert saved.shape[1] >= stop - 301
            np.testing.assert_array_equal(saved, np.asarray(whole.position)[:, : saved.shape[1]])
    assert_identical(results(killed.run(checkpoint=folder)), results(whole))


@pytest.mark.parametrize("is_dropped", [False, True])
def test_ctrl_c_stops_and_keeps_the_finished_draws(tmp_path, monkeypatch, is_dropped):
    """Python drops the exception of a Ctrl-C that lands in a garbage collector's callback."""
    save, presses = checkpoint.Checkpoint.save, []

    def save_then_interrupt(self, point, store):
        save(self, point, store)
        if point.done > 1040 and not presses:
            presses.append(point.done)
            with contextlib.suppress(KeyboardInterrupt if is_dropped else ()):
                signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(checkpoint, "SAVE_SECONDS", 0.2)
    monkeypatch.setattr(checkpoint.Checkpoint, "save", save_then_interrupt)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as stop:
            run(tmp_path, num_draws=10**5, thin=1000)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert 0 < stop.value.trace.logdensity.shape[1] < 10**5
    assert_identical(js.load(tmp_path).position, stop.value.trace.position)


@pytest.mark.parametrize("count", [121, 122, 123, 124, 125])
def test_a_full_disk_loses_nothing(tmp_path, every_step, monkeypatch, count):
    whole = run(None)
    fail_at(monkeypatch, os, "fsync", count, OSError(errno.ENOSPC, "No space left on device"))
    with pytest.raises(OSError, match="intact"):
        run(tmp_path)
    saved = js.load(tmp_path).logdensity
    assert saved.size and np.array_equal(saved, np.asarray(whole.logdensity)[:, : saved.shape[1]])
    assert_identical(results(run(tmp_path)), results(whole))


def test_a_save_writes_only_the_new_draws(tmp_path, every_step, monkeypatch):
    sizes, encode = [], files._encode
    monkeypatch.setattr(files, "_encode", lambda arrays: sizes.append(len(data := encode(arrays))) or data)
    run(tmp_path, num_draws=100, thin=1)
    assert sizes[-20:] == sizes[60:80] or sizes[-20:] == sizes[61:81]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": jax.random.key(1)}, "key"),
        ({"num_draws": 21}, r"num_draws differs \(20 there, 21 here\)"),
        ({"thin": 1}, "thin"),
        ({"num_chains": 4}, "num_chains"),
        ({"start": START | {"x": np.ones(2, np.float32)}}, "start position"),
        ({"target": Partial(model, 1.5)}, "data"),
        (
            {"target": Partial(lambda centre, p: model(centre + 0.5, p), 1.0)},
            "no longer gives the stored log densities",
        ),
    ],
)
def test_a_different_call_is_refused(tmp_path, change, message):
    run(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=f"different call.*{message}"):
        run(tmp_path, **change)
    assert contents(tmp_path) == before


def flip(data):
    return data[:-9] + bytes([data[-9] ^ 1]) + data[-8:]


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("state.bin", flip, "damaged"),
        ("state.bin", lambda data: b"", "damaged"),
        ("draws.bin", flip, "damaged"),
        ("draws.bin", lambda data: data[:-1], "damaged"),
        (
            "state.bin",
            lambda data: data.replace(b"checkpoint 1", b"checkpoint 99"),
            "version 99, which is newer",
        ),
    ],
)
def test_a_damaged_or_newer_checkpoint_is_refused(tmp_path, name, spoil, message):
    run(tmp_path)
    (tmp_path / name).write_bytes(spoil((tmp_path / name).read_bytes()))
    before = contents(tmp_path)
    for read in (run, js.load):
        with pytest.raises(ValueError, match=message):
            read(tmp_path)
    assert contents(tmp_path) == before


def test_a_folder_in_use_or_with_other_files_is_refused(tmp_path):
    descriptor = files.lock(tmp_path)
    with pytest.raises(ValueError, match="in use by another run"):
        run(tmp_path)
    os.close(descriptor)
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="other files, such as 'notes.txt'"):
        run(tmp_path)
    with pytest.raises(ValueError, match="no checkpoint"):
        js.load(tmp_path)
    assert contents(tmp_path) == {"notes.txt": b"mine"}


def test_version_1_still_opens_and_carries_on(tmp_path):
    """The fixture is `run`, stopped after 7 of its draws. Never regenerate it."""
    saved = js.load(VERSION_1)
    assert saved.position["x"].shape == (3, 7, 2) and saved.position["k"].dtype == np.int32
    np.testing.assert_allclose(
        saved.logdensity, jax.vmap(jax.vmap(Partial(model, 1.0)))(saved.position), 1e-5
    )
    trace = run(shutil.copytree(VERSION_1, tmp_path / "copy"))
    assert trace.position["x"].shape == (3, 20, 2)
    np.testing.assert_array_equal(trace.position["x"][:, :7], saved.position["x"])
