import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsamp as js
from jaxsamp.exact.cache import empty_cache, look_up
from jaxsamp.exact.compaction import pack
from jaxsamp.exact.envelope import build_envelope
from jaxsamp.exact.partition import Partition
from jaxsamp.exact.vectorize import vmap_last

pytestmark = pytest.mark.usefixtures("unoptimized")


def test_vmap_last_agrees_with_vmap():
    table = np.arange(12.0).reshape(4, 3)

    def function(x, k):
        y = jnp.concatenate([table @ x, jnp.ones(1)]).reshape(5, 1) * x[None] + jax.nn.softplus(x[k])
        total = lax.while_loop(lambda t: t < 50, lambda t: t + 1 + jnp.abs(x[0]), 0.0)
        z = lax.cond(k > 0, jnp.sort, jnp.cumsum, jnp.stack([x, np.ones(3)]).T[:, 0])
        return {"y": jnp.where(k > 1, y, 2.0).max(0), "total": total, "z": z.at[k].set(7), "fixed": table}

    rng = np.random.default_rng(0)
    arguments = rng.normal(size=(3, 3)), np.arange(3)  # as many lanes as coordinates, so a wrong axis fits
    ours, theirs = jax.jit(lambda *a: (vmap_last(function)(*a), jax.vmap(function)(*a)))(*arguments)
    for name in theirs:
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-5)


@pytest.mark.parametrize("size, height", [(1, 1), (16, 2), (256, 32)])
def test_a_packed_mask_keeps_each_chosen_entry_once_and_in_turn(size, height):
    @jax.jit
    def run(mask, turns):
        chosen = pack(mask, height)
        copied = chosen.copy(turns, jnp.full(size + 4, -1), 3)
        return chosen.total, copied, jax.vmap(chosen.turn)(jnp.arange(size)), chosen.gaps(jnp.int32(-5))

    turns = np.arange(size).reshape(-1, height).T.ravel()
    for share in (0, 0.03, 0.4, 1):
        mask = np.random.default_rng(0).random(size) < share
        count, copied, found, gaps = jax.device_get(run(mask, turns))
        expected = np.sort(turns[mask])
        assert list(copied[:-1]) == [-1] * 3 + list(expected) + [-1] * (size - count)
        assert list(found[:count]) == list(expected)
        firsts = np.unique(expected // height, return_index=True)[1]
        assert list(gaps[gaps != 0]) == list(np.diff(expected, prepend=-5)[firsts])


def test_a_cache_answers_rightly_despite_collisions_and_nan():
    ask = jax.jit(lambda cache, questions: look_up(cache, jnp.cumsum, questions, jnp.ones(100, bool)))
    cache, rng = empty_cache(7, np.zeros(2, np.float32), np.zeros(2, np.float32)), np.random.default_rng(0)
    for _ in range(3):
        questions = rng.choice(np.float32([0, 1, 2, 3, np.inf, np.nan]), (100, 2))
        cache, answers = ask(cache, questions)
        np.testing.assert_array_equal(answers, questions.cumsum(1))


def test_an_unbounded_side_that_keeps_the_bound_infinite_is_cut_before_a_wider_one():
    @jax.jit
    def middle(if_unbounded):
        bound = js.bounds.Box(lambda low, high: jnp.where(high[0] == np.inf, if_unbounded, 30.0))
        partition = Partition(js.astar(jnp.sum, js.proposals.Cauchy(np.zeros(2), 1.0), bound=bound))
        return partition.split(jnp.array([0, 7000, np.inf, 7100, 30])).boxes.sides.high[0]

    assert middle(30.0).tolist() == [np.inf, 7050]
    assert middle(np.inf)[0] < np.inf and middle(np.inf)[1] == 7100


def test_a_vague_gamma_prior_has_a_usable_scale():
    kernel = js.astar(js.tilt(js.proposals.Gamma(1e-3, 1e-3), lambda x: -x))
    assert 1e-3 < jax.jit(lambda kernel: Partition(kernel).scale[0])(kernel) < 1e3


def test_an_envelope_has_few_boxes_where_they_are_dear_and_cannot_suffice():
    data = np.ones((200, 10), np.float32)
    kernel = js.astar(js.tilt(js.proposals.Normal(np.zeros(10), 1.0), lambda x: (data @ x).sum()))
    assert len(build_envelope.eval_shape(kernel).boxes.log_bound) <= 4096


def test_mass_that_underflows_is_warned_of(recwarn):
    make = lambda power: js.astar(js.tilt(js.proposals.Gamma(1e-3, 1e-3), lambda x: power * jnp.log(x) - x))
    make(0.0), make(0.5)
    assert not recwarn
    with pytest.warns(js.SamplingWarning, match="underflow"):
        make(0.05)
