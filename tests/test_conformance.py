"""What every kernel must do. A new kernel needs a line in KERNELS."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, poisson
from scipy import special, stats

import jaxsamp as js
from jaxsamp import jumps, proposals
from jaxsamp.core.kernel import Foreign, Kernel
from tests.support import KEY

COUNT = 20_000


def log_ratio(x):
    return jax.nn.log_sigmoid(3 * x["a"]) - jnp.sum((x["b"] - x["a"]) ** 2) / 4


def base():
    return proposals.Joint({"a": proposals.Normal(0.0, 1.0), "b": proposals.Normal(jnp.zeros(2), 1.0)})


def target(x):
    """Skewed and correlated. Given a, each b is N(a / 3, 2 / 3)."""
    return log_ratio(x) - (x["a"] ** 2 + jnp.sum(x["b"] ** 2)) / 2


def exact_draws(seed):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=10 * COUNT), rng.normal(size=(10 * COUNT, 2))
    kept = rng.uniform(size=len(a)) < special.expit(3 * a) * np.exp(-np.sum((b - a[:, None]) ** 2, 1) / 4)
    return {"a": a[kept][:COUNT], "b": b[kept][:COUNT]}


def count_draws(seed):
    return {"k": np.random.default_rng(seed).poisson(3, (COUNT, 2)).astype(np.int32)}


def shrink(key, x):
    keys = dict(zip(x, jax.random.split(key), strict=True))
    return jax.tree.map(lambda key, leaf: leaf / 2 + jax.random.normal(key, leaf.shape), keys, x)


def shrink_log_prob(y, x):
    return sum(norm.logpdf(y[name], x[name] / 2).sum() for name in x)


def draw_b(key, x):
    return x["a"] / 3 + (2 / 3) ** 0.5 * jax.random.normal(key, (2,))


def mh(*args, **kwargs):
    return js.metropolis_hastings(target, *args, **kwargs)


def gibbs(update, scan):
    return js.gibbs(target, {"a": jumps.Langevin(0.3), "b": update}, scan=scan)


ROUGH = jumps.Approximate(
    lambda key, x: 0.5 + jax.random.normal(key, (2,)), lambda b, x: norm.logpdf(b, 0.5).sum()
)
EACH = jumps.Elementwise(jumps.RandomWalk(), lambda x: -((x["b"] - x["a"] / 3) ** 2) * 0.75)
KERNELS = {
    "random walk": mh,
    "barker langevin": lambda: mh(jumps.Langevin(0.3), rule="barker"),
    "hamiltonian": lambda: mh(
        jumps.Hamiltonian(0.7, 3, covariance=0.3 * np.eye(3) + 0.2).replace(refinement=0.3)
    ),
    "independent": lambda: mh(jumps.Independent(base())),
    "custom": lambda: mh(jumps.Custom(shrink, shrink_log_prob)),
    "integer walk": lambda: js.metropolis_hastings(
        lambda x: poisson.logpmf(x["k"], 3.0).sum(), jumps.IntegerWalk(2)
    ),
    "gibbs": lambda: gibbs(EACH, "systematic"),
    "random gibbs": lambda: gibbs(jumps.Exact(draw_b), "random"),
    "permuted gibbs": lambda: gibbs(ROUGH, "permuted"),
    "cycle": lambda: js.cycle(mh(), mh(jumps.Langevin(0.3))),
    "mix": lambda: js.mix([mh(), gibbs(jumps.Exact(draw_b), "systematic")], [1, 2]),
    "parallel tempering": lambda: js.parallel_tempering(target, base(), num_temperatures=3),
    "iterated sir": lambda: js.iterated_sir(target, base(), 3),
    "rejection": lambda: js.rejection(js.tilt(base(), log_ratio), log_bound=0.0),
    "concave": lambda: js.rejection(js.tilt(base(), log_ratio), bound=js.bounds.Concave()),
    "astar": lambda: js.astar(js.tilt(base(), log_ratio), bound=js.bounds.Global(0.0)),
}


def advance(kernel, key, position):
    """Five steps of one chain. `scan` refuses a step whose state differs in type from `init`'s."""

    def step(state, key):
        state, info = kernel.step(key, state)
        return state, info.status

    first = kernel.init(position, key)
    last, status = jax.lax.scan(step, first, jax.random.split(key, 5))
    assert jax.tree.map(jax.typeof, first) == jax.tree.map(jax.typeof, last)
    return last, status, kernel.logdensity(last.position)


advance_all = jax.jit(jax.vmap(advance, (None, 0, 0)))


def starts(name, dtype, seed=0):
    if name == "integer walk":
        return count_draws(seed)
    return jax.tree.map(lambda leaf: leaf.astype(dtype), exact_draws(seed))


def p_value(position, reference):
    """Of the worst of several projections, each by a two-sample Kolmogorov-Smirnov test."""
    flat = [np.column_stack(jax.tree.leaves(draws)).astype(float) for draws in (position, reference)]
    count = flat[0].shape[1]
    directions = np.column_stack([np.eye(count), np.ones(count), np.r_[2, -np.ones(count - 1)]])
    return stats.ks_2samp(flat[0] @ directions, flat[1] @ directions, method="asymp").pvalue.min()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", KERNELS)
def test_leaves_the_target_invariant(name, dtype):
    with jax.enable_x64(dtype == np.float64):
        start = starts(name, dtype)
        state, status, fresh = jax.device_get(
            advance_all(KERNELS[name](), jax.random.split(KEY, COUNT), start)
        )
    assert not status.any()
    assert jax.tree.map(np.result_type, state.position) == jax.tree.map(np.result_type, start)
    assert state.logdensity.dtype == dtype
    np.testing.assert_allclose(state.logdensity, fresh, atol=200 * np.finfo(dtype).eps)
    for new, old in zip(jax.tree.leaves(state.position), jax.tree.leaves(start), strict=True):
        assert np.mean(new != old) > 0.5
    assert p_value(state.position, starts(name, dtype, seed=1)) > 1e-5


def test_a_wrong_kernel_is_noticed():
    state, *_ = advance_all(mh(jumps.Symmetric(shrink)), jax.random.split(KEY, COUNT), starts("", np.float32))
    assert p_value(state.position, exact_draws(1)) < 1e-10


@pytest.mark.parametrize("name", KERNELS)
def test_lowers_for_accelerators_alone_and_in_sample(name):
    kernel, position = KERNELS[name](), jax.tree.map(lambda leaf: leaf[0], starts(name, np.float32))
    sample = functools.partial(js.sample, num_chains=4)
    both = jax.jit(lambda key: (advance(kernel, key, position), sample(key, kernel, position).position))
    module = jax.export.export(both, platforms=["cuda", "tpu"])(jax.random.PRNGKey(0)).mlir_module()
    assert "callback" not in module
    assert all("HIGHEST" in line for line in module.splitlines() if "stablehlo.dot_general" in line)


def test_every_kind_of_kernel_is_listed():
    def kinds(cls):
        ours = [sub for sub in cls.__subclasses__() if sub.__module__.startswith("jaxsamp")]
        ours = [sub for sub in ours if not sub.__name__.startswith("_")]
        return set().union(*map(kinds, ours)) if ours else {cls}

    assert kinds(Kernel) - {Foreign} == {type(make()) for make in KERNELS.values()}
