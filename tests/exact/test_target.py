import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsamp as js
from jaxsamp.proposals import Exponential


def test_a_tilt_adds_its_parts_and_has_no_density_outside_its_base():
    target = js.tilt(Exponential(2.0), jnp.log)
    values = jax.jit(jax.vmap(lambda target, x: target(x), (None, 0)))(target, np.array([3.0, -1.0]))
    np.testing.assert_allclose(values, [np.log(2) - 6 + np.log(3), -np.inf], rtol=1e-6)
    with pytest.raises(TypeError, match="base"):
        js.tilt(jnp.log, jnp.log)
    with pytest.raises(TypeError, match="log_ratio"):
        js.tilt(Exponential(2.0), 1.0)


def test_the_base_cancels_only_against_an_equal_proposal():
    target = js.tilt(Exponential(2.0), lambda x: 1e-3)
    assert js.astar(target, Exponential(2.0)).log_ratio(1e6) == np.float32(1e-3)
    assert js.astar(target, Exponential(1.0)).log_ratio(3.0) == pytest.approx(np.log(2) - 3 + 1e-3)
