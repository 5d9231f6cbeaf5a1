import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsamp as js
from jaxsamp.run import engine
from tests.support import KEY, assert_identical, assert_moments

pytestmark = pytest.mark.usefixtures("unoptimized")

SD = np.array([0.01, 10.0])
KERNEL = js.metropolis_hastings(lambda x: -jnp.sum((x / jnp.array([0.01, 10.0])) ** 2) / 2)


def run(**options):
    return js.sample(KEY, KERNEL, jnp.zeros(2), **{"num_chains": 33} | options)


def test_two_devices_use_the_same_numbers_with_uneven_shares():
    kernel = js.metropolis_hastings(KERNEL.logdensity, js.jumps.RandomWalk(SD, adapt=False))
    one, two = (js.sample(KEY, kernel, jnp.zeros(2), num_chains=7, devices=count) for count in (None, 2))
    assert_identical(one.position, two.position)
    assert_identical(js.resume(one, 20).position, js.resume(two, 20).position)
    np.testing.assert_allclose(one.acceptance_rate, two.acceptance_rate, 1e-5)


def test_adaptation_is_pooled_and_padding_counts_for_nothing(x64):
    one, two = run(num_warmup=60, num_draws=1), run(num_warmup=60, num_draws=1, devices=jax.devices())
    np.testing.assert_allclose(two.kernel.jump.covariance, one.kernel.jump.covariance, 1e-4)
    np.testing.assert_allclose(two.kernel.jump.scale, one.kernel.jump.scale, 1e-4)
    assert_moments(run(devices=2).position, 0, SD**2)


@pytest.mark.parametrize("num_warmup", [0, 100])
def test_only_warm_up_communicates(monkeypatch, num_warmup):
    calls, advance = [], engine.advance
    monkeypatch.setattr(engine, "advance", lambda *a, **k: calls.append((a, k)) or advance(*a, **k))
    run(devices=2, num_warmup=num_warmup, num_draws=2)
    args, options = calls[-1]
    collectives = re.findall(
        r"stablehlo\.(?:all_\w+|collective\w+)", advance.lower(*args, **options).as_text()
    )
    assert bool(collectives) == bool(num_warmup)


@pytest.mark.parametrize(
    ("devices", "message"), [(99, "jax_num_cpu_devices"), (0, "devices"), ("cpu", "devices")]
)
def test_bad_devices_are_named(devices, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(devices=devices)


# A network of its own, with nothing but loopback, which `ip` need not be installed to bring up.
LOOPBACK = (
    "import fcntl, socket, struct; socket.sethostname('localhost'); "
    "fcntl.ioctl(socket.socket(), 0x8914, struct.pack('16sH22x', b'lo', 0x41))"
)


def test_two_hosts(tmp_path):
    setup = shlex.join([sys.executable, "-c", LOOPBACK])
    isolated = lambda script, **options: subprocess.run(
        ["unshare", "-nu", *["-r"] * (os.geteuid() != 0), "sh", "-c", script],
        capture_output=True,
        text=True,
        **options,
    )
    if not shutil.which("unshare") or isolated(setup).returncode:
        pytest.skip("no private network namespace can be made here")
    program = ["timeout", "150", sys.executable, str(Path(__file__).parent / "programs/host.py")]
    first, second = (shlex.join([*program, index, str(tmp_path / "run")]) for index in "01")
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    result = isolated(
        f"{setup} && {{ {first} & {second}; wait; }}", env=environment | {"JAX_PLATFORMS": "cpu"}
    )
    assert result.stdout.count("agreed among 2") == 2, result.stderr
    assert js.load(tmp_path / "run").position.shape == (5, 30, 2)
