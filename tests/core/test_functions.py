import jax
import jax.numpy as jnp
import numpy as np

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
