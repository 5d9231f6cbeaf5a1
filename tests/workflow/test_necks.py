import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsamp.workflow.cover import from_draws
from jaxsamp.workflow.host import HostDensity
from jaxsamp.workflow.necks import missed_neck
from tests.support import KEY
from tests.workflow.groups import Groups


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("least", "is_missed"), [(-np.inf, False), (-1.5, True)])
def test_only_draws_that_stop_short_of_a_neck_are_blamed(sign, least, is_missed):
    model = Groups(10, 0.7)
    logdensity = lambda x: model.centred(sign * x)
    draws = sign * model.draw_centred(40_000, least)
    target = HostDensity(KEY, logdensity, jnp.zeros(11))
    message = missed_neck(draws[None], jax.vmap(logdensity)(draws), target)
    assert (message is not None) == is_missed
    assert not is_missed or f"x[0] is {'below -' if sign > 0 else 'above '}1.5" in message


def test_a_second_funnel_does_not_hide_the_first():
    model = Groups(10, 0.7)
    logdensity = lambda x: model.centred(x[:11]) + model.centred(x[11:])
    draws = np.hstack(np.split(model.draw_centred(40_000, -1.5), 2))
    target = HostDensity(KEY, logdensity, jnp.zeros(22))
    assert "like a funnel" in missed_neck(draws[None], jax.vmap(logdensity)(draws), target)


def test_gradients_give_a_gaussians_shape_from_draws_that_have_not_mixed(x64):
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(6, 6)) * 10.0 ** np.arange(-3, 3)[:, None]
    target = HostDensity(KEY, lambda x: -jnp.sum((np.linalg.inv(factor) @ x) ** 2) / 2, jnp.zeros(6))
    draws = (3 + rng.normal(size=(50, 6)) * np.logspace(-1, 0, 6)) @ factor.T
    whitened = np.linalg.solve(factor, from_draws(target, draws, 4.0).bases[0])
    np.testing.assert_allclose(whitened @ whitened.T, np.eye(6), atol=1e-6)
    assert from_draws(target, np.zeros((50, 6)), 4.0) is None
