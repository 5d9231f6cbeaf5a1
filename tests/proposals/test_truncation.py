import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from jaxsamp import proposals
from jaxsamp.proposals.truncation import Truncation, why_not_truncatable

pytestmark = pytest.mark.usefixtures("unoptimized")

INF = np.inf
LEVELS = np.array([1e-4, 0.1, 0.5, 0.9, 0.999])
# For each family: its SciPy twin, then parameters and an interval. They are run as the coordinates of one box.
CASES = {
    proposals.Normal: (
        stats.norm,
        [((0, 1), ends) for ends in [(-INF, INF), (-1, 2), (5.5, 1e6), (-INF, -30), (10.5, 11.5), (80, 81)]]
        + [((0, 1), ends) for ends in [(-1e-6, 2e-6), (0.1, 0.11), (1, 1.1), (20, 20.001), (-36, -34)]]
        + [((3, 1000), (0.01, 0.02))],
    ),
    proposals.LogNormal: (
        lambda loc, scale: stats.lognorm(scale, scale=np.exp(loc)),
        [((0.5, 1), ends) for ends in [(0, INF), (0, 1e-8), (1e9, INF), (1, 1.001), (2, 3)]],
    ),
    proposals.Exponential: (
        lambda rate: stats.expon(scale=1 / rate),
        [((2,), ends) for ends in [(0, INF), (0, 1e-12), (500, INF), (1e-7, 3e-7), (1, 1.01), (0.1, 4)]],
    ),
    proposals.Uniform: (
        lambda low, high: stats.uniform(low, high - low),
        [((-1, 3), ends) for ends in [(-1, 3), (1e-9, 2e-9), (2, 3)]],
    ),
    proposals.Cauchy: (
        stats.cauchy,
        [((1, 2), ends) for ends in [(-INF, INF), (1e12, INF), (-2e20, -1e20), (1e5, 1.001e5), (0, 1e-6)]],
    ),
    proposals.StudentT: (
        stats.t,
        [((df, 1, 2), ends) for df in (0.7, 3, 200) for ends in [(-INF, INF), (-INF, -90), (0, 4), (7, 7.01)]]
        + [((5, 0, 1), (1e10, INF))],
    ),
    proposals.Gamma: (
        lambda shape, rate: stats.gamma(shape, scale=1 / rate),
        [((k, 2), ends) for k in (0.2, 1, 3, 40) for ends in [(0, INF), (0, 1e-3), (200, INF), (1, 1.001)]]
        + [((0.01, 1), (1e-5, 5)), ((8192, 1), (7000, 8000)), ((8192, 1), (8180, 8400))]
        + [((k, 1e-3), ends) for k in (1e-6, 1e-3, 0.019) for ends in [(1e-4, 1e-3), (500, 2e3), (3e5, INF)]],
    ),
}


def log_mass(law, low, high):
    """By differences of tails in float64, or by quadrature where those cancel or underflow."""
    with np.errstate(all="ignore"):
        outer, inner = min((law.sf(low), law.sf(high)), (law.cdf(high), law.cdf(low)))
        if outer > 1e-280 and outer - inner > 1e-2 * outer:
            return np.log(outer - inner)
        top = np.nanmax(law.logpdf([low, high]))
        if np.isinf(high - low):
            low, high = (high - 50, high) if low == -INF else (low, low + 50)
        area = integrate.quad(lambda x: np.exp(law.logpdf(x) - top), low, high, epsabs=0, epsrel=1e-12)[0]
        return top + np.log(area)


@jax.jit
def restrict_and_draw(proposal, low, high):
    space = Truncation(proposal)
    sides = space.restrict(low, high)
    return sides.log_inside, space.draw(sides, LEVELS[:, None].astype(low.dtype))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("family", CASES)
def test_masses_and_quantiles_match_scipy(family, dtype):
    twin, cases = CASES[family]
    parameters, ends = (np.array(column, dtype) for column in zip(*cases, strict=True))
    with jax.enable_x64(dtype == np.float64):
        masses, points = jax.device_get(restrict_and_draw(family(*parameters.T), *ends.T))
    assert masses.dtype == points.dtype == dtype
    tolerance = 4e-6 if dtype == np.float32 else 1e-10
    for k, (low, high) in enumerate(ends.astype(float)):
        law = twin(*parameters[k].astype(float))
        expected = log_mass(law, low, high)
        error = tolerance * max(5, abs(expected))
        assert masses[k] == pytest.approx(expected, abs=error), cases[k]
        for level, x in zip(LEVELS, points[:, k], strict=True):
            reached = np.exp(log_mass(law, low, float(x)) - expected) if x > low else 0
            grid = 4 * float(np.spacing(abs(x))) * np.exp(law.logpdf(float(x)) - expected)
            assert reached == pytest.approx(level, abs=error + grid), cases[k]


def test_a_joint_is_the_product_of_its_parts():
    joint = proposals.Joint({"a": proposals.Normal(np.zeros((1, 2)), 2.0), "b": [proposals.Exponential(3.0)]})

    @jax.jit
    def run(joint):
        space = Truncation(joint)
        sides = space.restrict(jnp.array([0.0, -INF, -5.0]), jnp.array([INF, 2.0, 1.0]))
        empty = space.restrict(jnp.array([0.0, 0.0, -5.0]), jnp.array([1.0, 1.0, -1.0]))
        return sides.log_mass, empty.log_mass, space.position(space.draw(sides, jnp.full(3, 0.5)))

    mass, nothing, median = run(joint)
    assert mass == pytest.approx(np.log(0.5 * stats.norm.cdf(1) * -np.expm1(-3)), abs=1e-6)
    assert nothing == -INF
    np.testing.assert_allclose(median["a"], 2 * stats.norm.ppf([[0.75, stats.norm.cdf(1) / 2]]), rtol=1e-5)
    assert median["b"][0] == pytest.approx(-np.log1p(np.expm1(-3) / 2) / 3, rel=1e-5)


def test_other_proposals_are_refused_with_the_reason():
    normal = proposals.Normal(0.0, 1.0)
    assert why_not_truncatable(proposals.Joint({"a": normal})) is None
    for proposal, reason in [
        (proposals.MultivariateNormal(np.zeros(2), np.eye(2)), "depend on each other"),
        (proposals.Joint({"a": normal, "k": proposals.Categorical(np.zeros(3))}), "discrete"),
        (proposals.defensive(normal, proposals.Cauchy(0.0, 1.0)), "mixture"),
        (proposals.InverseCdf(lambda u: u, lambda x: 0.0), "far tails"),
        (proposals.Custom(normal.sample, normal.log_prob), "only draws and a density"),
    ]:
        assert reason in why_not_truncatable(proposal)
