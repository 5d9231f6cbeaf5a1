import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsamp as js

DATA = jnp.ones(2)
at_zero = jax.jit(lambda kernel: kernel.init(0.0).logdensity)
value = lambda logdensity: at_zero(js.metropolis_hastings(logdensity))


class Model:
    def __init__(self):
        self.y, self.num_calls = 1, 0

    def logdensity(self, x):
        self.num_calls += 1
        return x + self.y


def test_a_new_kernel_sees_a_changed_attribute_and_otherwise_is_not_traced_again():
    model = Model()
    assert value(model.logdensity) == value(model.logdensity) == 1 and model.num_calls == 1
    model.y = 10
    assert value(model.logdensity) == 10


def test_a_new_kernel_sees_changed_globals_closures_and_contents(monkeypatch):
    table, shift = {"y": np.zeros(2)}, 0.0
    inner = lambda x: x + DATA.sum() + table["y"].sum() + shift
    logdensity = lambda x: inner(x)
    assert value(logdensity) == 2
    monkeypatch.setitem(globals(), "DATA", jnp.zeros(2))
    assert value(logdensity) == 0
    table["y"][0] = 3
    assert value(logdensity) == 3
    shift = 0.5
    assert value(logdensity) == 3.5


def test_integers_and_strings_in_containers_are_data_unless_the_function_writes_them():
    table, calls, counts = {"y": [[1, 2]] * 3000 + [[0, 0]], "kind": "sum"}, [], {"calls": 0}

    def logdensity(x):
        calls.append(1)
        counts["calls"] += 1
        return x + getattr(np, table["kind"])(table["y"])

    assert value(logdensity) == value(logdensity) == 9000 and len(calls) == 1
    table["y"][-1][0] = 5
    assert value(logdensity) == 9005
    table["kind"] = "max"
    assert value(logdensity) == 5


def test_a_new_kernel_sees_data_frames_classes_and_modules():
    class Settings:
        shift = 1.0

        def set_shift(self, shift):
            self.shift = shift

        def total(self):
            return self.shift + module.offset

    frame, settings, module = pd.DataFrame({"y": [1.0], "name": ["a"]}), Settings(), types.ModuleType("data")
    module.offset = 0
    logdensity = lambda x: x + frame["y"].to_numpy().sum() + settings.total()
    assert value(logdensity) == 2
    frame = frame.assign(y=3.0)
    assert value(logdensity) == 4
    Settings.shift = 2.0
    assert value(logdensity) == 5
    module.offset = 10
    assert value(logdensity) == 15
    settings.set_shift(0.0)
    assert value(logdensity) == 13
