"""No value that a function computes on a box falls outside its enclosure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from jax.scipy import special, stats

from jaxsamp import bounds, proposals
from jaxsamp.bounds.evaluator.enclose import upper_bound

MATRIX = np.array([[2.0, 0.0, 0.0], [0.5, 1.0, 0.0], [-1.0, 0.25, 0.5]], np.float32)
TABLE = np.array([0.5, -2.0, 3.0, 1.0, -np.inf], np.float32)
REPEATS = np.array([0, 1, 0])
KNOTS = np.array([-1.0, 0.0, 0.5, 2.0], np.float32)


@jax.custom_jvp
def false_jvp(x):
    return 3 * x


@jax.custom_vjp
def false_vjp(x):
    return 3 * x


false_jvp.defjvp(lambda primals, tangents: (3 * primals[0], 0 * tangents[0]))
false_vjp.defvjp(lambda x: (3 * x, None), lambda _, g: (0 * g,))


@jax.jit
def softplus(x):
    """Not the function of that name."""
    return jnp.sin(3 * x)


def each(module, names):
    return {name: getattr(module, name) for name in names.split()}


CURVES = {
    **each(jnp, "abs square exp exp2 expm1 log log2 log1p sqrt cbrt reciprocal sin cos tan sinh cosh tanh"),
    **each(jnp, "arcsin arccos arctan arcsinh arccosh arctanh floor ceil round sign"),
    **each(special, "erf erfc erfinv gammaln digamma i0e ndtr log_ndtr"),
    **each(nn, "sigmoid softplus log_sigmoid"),
    "rsqrt": lax.rsqrt,
    "cube": lambda x: x**3,
    "inverse square": lambda x: x**-2,
    "root": lambda x: x**0.3,
    "quartic": lambda x: (x - 1) ** 4 - 3 * x * x,
    "quintic": lambda x: jnp.abs(x) ** 5 + (2 - x) ** 3,
}

TRAPS = {
    "0 * inf": lambda x, y: x * jnp.log(jnp.abs(y)),
    "inf - inf": lambda x, y: jnp.exp(x) - jnp.exp(y),
    "share": lambda x, y: x / (y + x),
    "sign bit": lambda x, y: jnp.copysign(x, y),
    "log of exp cancelled": lambda x, y: jnp.log(jnp.exp(9 * x)),
    "exps merged": lambda x, y: jnp.exp(5 * x) / jnp.exp(5 * y),
    "vast divisor": lambda x, y: 1e36 / (1e36 * x + 1e25 * y),
    "through zero": lambda x, y: x / y,
    "rounding": lambda x, y: (x + 1e4 * y) - 1e4 * y,
    "constants folded": lambda x, y: ((x - 30.0) + 1e-4) + 30.0,
    "guard": lambda x, y: jnp.where(x > 0, jnp.log(x), -jnp.inf) + y,
    "jump": lambda x, y: jnp.where(x > y, x + 5, x) - x,
    "NaN compares false": lambda x, y: jnp.where(jnp.sqrt(x) >= 0, 1.0, -1.0),
    "NaN replaced": lambda x, y: jnp.nan_to_num(jnp.log(x), nan=7.0),
    "logic": lambda x, y: ((x > 0) ^ (y <= 1)) | ~(x != y),
    "cast": lambda x, y: x.astype(jnp.int32) - x,
    "wrap": lambda x, y: (x.astype(jnp.int32) * 40).astype(jnp.int8),
    "integers": lambda x, y: x.astype(jnp.int32) // 3 + y.astype(jnp.int32) % 4,
    "half": lambda x, y: x.astype(jnp.float16).astype(x.dtype) - x,
    "false rules": lambda x, y: false_jvp(x) + false_vjp(y) + lax.stop_gradient(x * y),
    "namesake": lambda x, y: jax.checkpoint(softplus)(x),
    "cond": lambda x, y: lax.cond(x > y, jnp.sin, lambda x: x + 2, x),
    "switch": lambda x, y: lax.switch(x.astype(jnp.int32), [jnp.negative, jnp.abs, jnp.square], y),
    "power": lambda x, y: x**y,
    "remainder": lambda x, y: x % 1.5 + jnp.fmod(x, y),
    "angle": jnp.arctan2,
    "clip": lambda x, y: lax.clamp(-jnp.ones_like(x), x, y) - x,
    "betaln": special.betaln,
    "logaddexp": lambda x, y: jnp.logaddexp(x, y) - x,
}

ARRAYS = {
    "products": lambda v: (v @ MATRIX @ v, v @ v, jnp.einsum("i,j->ji", v, v[:2]), v.prod(), jnp.cumprod(v)),
    "sums": lambda v: (jnp.cumsum(v) - v, jnp.zeros(2, v.dtype).at[np.array([0, 1, 0])].add(v), v.var()),
    "moves": lambda v: jnp.pad(jnp.concatenate(jnp.split(jnp.tile(v, 2), 2)[::-1]), 1, constant_values=2)[
        ::-2
    ],
    "fill": lambda v: v.at[np.array([0, 7])].get(mode="fill", fill_value=2.0) + v.at[1].set(v[0])[1:],
    "order": lambda v: (jnp.sort(v), v.max(), lax.cummin(v), v.argmax(), jnp.argsort(v), (v > 0).all()),
    "lookup": lambda v: (jnp.asarray(TABLE)[v.astype(int)], v[v[0].astype(int)], jnp.take(v, v.astype(int))),
    "update": lambda v: (v.at[v[0].astype(int)].set(9.0), v.at[v[0].astype(int)].add(9.0)),
    "interp": lambda v: jnp.interp(v[0], KNOTS, TABLE[:4]),
    "logsumexp": lambda v: (
        special.logsumexp(MATRIX * v, axis=0) - v,
        special.logsumexp(v, b=np.array([0.5, -0.1, 2], np.float32)),
        special.logsumexp(MATRIX + v, axis=1, b=np.abs(MATRIX), keepdims=True),
        lax.cumlogsumexp(v),
    ),
    "softmax": lambda v: (nn.log_softmax(MATRIX * v), nn.softmax(v)),
    "solves": lambda v: (
        jax.scipy.linalg.solve_triangular(MATRIX.astype(v.dtype), v, lower=True, trans=1),
        jnp.linalg.solve(MATRIX + MATRIX.T / 3, v),
    ),
}


UPDATES = {
    "subtract": lambda v: (v.at[REPEATS].subtract(v**2), v.at[v[0].astype(int)].subtract(1.0)),
    "multiply": lambda v: (
        v.at[1:].multiply(v[:2]),
        (v * MATRIX).at[REPEATS].multiply(v[::-1]),
        v.at[np.array([2, 7, 2])].divide(v),
        v.at[REPEATS].power(np.float32(2)),
        v.at[v.astype(int)].multiply(-2.0),
    ),
    "apply": lambda v: (v.at[1].apply(jnp.negative), v.at[REPEATS].apply(jnp.cos)),
    "search": lambda v: (
        jnp.searchsorted(v, KNOTS, side="right"),
        jnp.searchsorted(jnp.log(v), jnp.sqrt(v), method="compare_all"),
        jnp.searchsorted(v, 0.5, sorter=jnp.argsort(v)),
        jax.vmap(jnp.searchsorted, (1, 0))(v * MATRIX, v - 0.3),
        jnp.interp(0.5, jnp.cumsum(jnp.exp(v)), v),
    ),
}


def loops(v):
    def step(carry, x):
        count, level, total = carry
        return (count + 1, level + v[0] * (x - level), total - level**2), count * level

    start = (0, v[1], jnp.zeros((), v.dtype))
    rounds = lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1][::-1] - v[c[0]]), (0, v * v))
    return lax.scan(step, start, jnp.append(v, KNOTS), reverse=True), rounds


EXPONENTIALS = {
    "scale": lambda x, y: jnp.log(3 * jnp.exp(x) ** 2 / jnp.sqrt(jnp.exp(y))),
    "factor": lambda x, y: jnp.log(y * jnp.exp(-x)),
    "difference": lambda x, y: jnp.log(2 * jnp.exp(x) + -jnp.exp(y)),
    "softplus": lambda x, y: jnp.log1p(jnp.exp(x)) - jnp.log1p(-jnp.exp(y)),
    "mixture": lambda x, y: jnp.log((np.abs(MATRIX) * jnp.exp(x * MATRIX - y)).sum(1)),
    "signed": lambda x, y: jnp.log((MATRIX * jnp.exp(x * MATRIX - y)).sum(0)),
}

PROPOSALS = [
    proposals.Normal(0.5, 2.0),
    proposals.Cauchy(0.5, 2.0),
    proposals.StudentT(3.0, 0.5, 1e-12),
    proposals.Exponential(2.0),
    proposals.Uniform(-1.0, 2.0),
    proposals.LogNormal(0.5, 2.0),
    proposals.Gamma(2.5, 2.0),
    proposals.Mixture([proposals.Normal(0.0, 1.0), proposals.Exponential(1.0)], [0.3, 0.7]),
]

DENSITIES = {
    "norm": lambda x, a, b: stats.norm.logpdf(x, a, b),
    "t": lambda x, a, b: stats.t.logpdf(x, a, 0.5, b),
    "laplace": lambda x, a, b: stats.laplace.logpdf(x, a, b),
    "logistic": lambda x, a, b: stats.logistic.logpdf(x, a),
    "gamma": lambda x, a, b: stats.gamma.logpdf(x, a, scale=b),
    "beta": lambda x, a, b: stats.beta.logpdf(x, a, b),
    "pareto": lambda x, a, b: stats.pareto.logpdf(x, a),
    "uniform": lambda x, a, b: stats.uniform.logpdf(x, a, b),
    "poisson": lambda x, a, b: stats.poisson.logpmf(3, a),
    "binom": lambda x, a, b: stats.binom.logpmf(3, 10, a),
    "nbinom": lambda x, a, b: stats.nbinom.logpmf(np.array([0, 3]), a, b),
    "cauchy": lambda x, a, b: stats.cauchy.logpdf(x, a),
    "expon": lambda x, a, b: stats.expon.logpdf(x, scale=b),
    "bernoulli": lambda x, a, b: stats.bernoulli.logpmf(np.array([0, 1]), a),
    "vonmises": lambda x, a, b: stats.vonmises.logpdf(x, a),
}

UNARY = [
    *each(jnp, "abs square exp log log1p sqrt sin cos tanh negative floor").values(),
    *each(nn, "sigmoid softplus log_sigmoid").values(),
    lambda x: -0.5 * x * x,
    lambda x: 1.5 - 0.7 * x,
    lambda x: jnp.log1p(x**2),
    lambda x: x**3,
]
BINARY = [
    *each(jnp, "add add subtract subtract multiply multiply divide maximum minimum logaddexp").values(),
    lambda x, y: jnp.where(x < y, x + 1, y),
]


def random_expressions(seed, size):
    """A function of a vector that returns `size` values, each made of the entries and of earlier values."""

    def f(v):
        rng, values = np.random.default_rng(seed), list(v)
        for _ in range(size):
            x, y = values[-1 - rng.integers(min(len(values), 4))], values[rng.integers(len(values))]
            is_unary = rng.random() < 0.5
            values.append(rng.choice(UNARY)(x) if is_unary else rng.choice(BINARY)(x, y))
        return values[len(v) :]

    return f


@pytest.mark.parametrize("seed", range(6))
def test_random_expressions(encloses, seed):
    encloses(random_expressions(seed, 10), 1 + seed // 2 % 2, (np.float32, np.float64)[seed % 2], seed)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_functions_of_one_variable(encloses, dtype):
    (low, high), (lower, upper) = encloses(lambda v: {name: g(v[0]) for name, g in CURVES.items()}, 1, dtype)
    is_small = ((low > high - 1e-3) & (low > 0.1) & (high < 0.9))[:, 0]
    for name in CURVES.keys() - {"arccosh", "round"}:
        assert np.max(upper[name][is_small] - lower[name][is_small]) < 2, name


def test_traps(encloses):
    encloses(lambda v: {name: g(*v) for name, g in TRAPS.items()}, 2)


def test_arrays(encloses):
    encloses(lambda v: {name: g(v) for name, g in ARRAYS.items()}, 3)


def test_indexed_updates_and_searches_in_tables_that_vary(encloses):
    (low, high), (lower, upper) = encloses(lambda v: {name: g(v) for name, g in UPDATES.items()}, 3)
    is_small = ((low > high - 1e-4) & (low > 0.1) & (high < 3)).all(1)
    for name in UPDATES:
        for a, b in zip(lower[name], upper[name], strict=True):
            assert np.median((b[is_small] - a[is_small]).reshape(is_small.sum(), -1).max(1)) < 0.01, name


def test_log_densities_in_the_value_and_the_parameters(encloses):
    encloses(lambda v: {name: g(*v) for name, g in DENSITIES.items()}, 3)


def test_loops(encloses):
    encloses(loops, 2)


def test_log_densities_of_the_proposals(encloses):
    encloses(lambda v: [q.log_prob(v[0]) for q in PROPOSALS], 1)


def test_log_densities_on_vectors(encloses):
    covariance = MATRIX[:2, :2] @ MATRIX[:2, :2].T
    families = (
        proposals.MultivariateNormal(KNOTS[:2], covariance),
        proposals.MultivariateStudentT(4.0, KNOTS[:2], covariance),
    )

    def f(v):
        normal = stats.multivariate_normal.logpdf(v, KNOTS[:2], covariance)
        return normal, stats.dirichlet.logpdf(v, KNOTS[1:] + 1), [q.log_prob(v) for q in families]

    encloses(f, 2)


def test_logarithms_of_exponentials_that_stay_in_range(encloses):
    def enclose(f, low, high):
        low, high = jnp.clip(low, -12, 12), jnp.clip(high, -12, 12)
        upper = upper_bound(lambda v: jax.tree.map(lambda x: jnp.stack([-x, x]), both(v)), low, high)
        return jax.tree.map(lambda x: jnp.minimum(-x[0], x[1]), upper), jax.tree.map(lambda x: x[1], upper)

    both = lambda v: {name: g(*v) for name, g in EXPONENTIALS.items()}
    encloses(lambda v: both(jnp.clip(v, -12, 12)), 2, enclose=enclose)


def test_compiled_bounds_survive_the_compilers_rearrangements(encloses):
    f = lambda v: (
        TRAPS["rounding"](*v) + TRAPS["constants folded"](*v) + nn.log_sigmoid(MATRIX[:, :2] @ v).sum()
    )
    jax.config.update("jax_disable_most_optimizations", False)
    encloses(f, 2, compiled=True)


def test_long_sums_of_equal_terms_whose_errors_all_lean_one_way():
    def sums(x, weights):
        return (x * weights).sum(), (weights[:, None] * jnp.stack([x, x])).sum(0), weights @ (x * weights)

    jax.config.update("jax_disable_most_optimizations", False)
    x, weights = np.full(8, 0.7, np.float32), np.ones(100_000, np.float32)
    lower, upper = bounds.enclose(jax.tree_util.Partial(sums, weights=weights), x[0], x[0])
    for values in jax.jit(sums)(x[0], weights), jax.jit(jax.vmap(sums, (0, None), -1))(x, weights):
        for a, value, b in zip(lower, values, upper, strict=True):
            assert np.max(a) <= np.min(value) and np.max(value) <= np.min(b)
    assert upper[0] - lower[0] < 3e-4 * upper[0]


def test_the_check_catches_an_enclosure_that_ignores_rounding(encloses):
    with pytest.raises(AssertionError, match="outside"):
        encloses(lambda v: (v + v[::-1]) - v[::-1], 2, enclose=lambda f, low, high: (low, high))
