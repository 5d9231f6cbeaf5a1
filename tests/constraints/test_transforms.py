import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import i0

from jaxsamp.constraints import Between, Ordered, Periodic, Positive, Simplex

INF = np.inf
MAPS = {
    "positive": Positive(),
    "unit": Between(0, 1),
    "wide": Between(-1e6, 1e6),
    "mixed": Between([-INF, 2, -INF, -3], [1, INF, INF, -1]),
    "simplex": Simplex(),
    "ordered": Ordered(),
}
POINTS = np.array([[0.3, -0.9, 1.1, 0.0], [-4, 3, 2, -1], [17, -17, 12, 25], [-30, 30, -25, -20]])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", MAPS)
def test_the_jacobian_is_autodiffs_and_values_stay_inside(name, dtype):
    constraint, points = MAPS[name], POINTS.astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        slope = jax.vmap(jax.jacfwd(lambda u: constraint.forward(u)[0]))
        (x, terms), slopes = jax.device_get(jax.jit(lambda u: (constraint.forward(u), slope(u)))(points))
    # Every map is triangular.
    diagonals = np.diagonal(np.asarray(slopes, float), axis1=1, axis2=2)
    assert x.dtype == terms.dtype == dtype and np.abs(np.triu(slopes, 1)).max() < 1e-6
    np.testing.assert_allclose(np.sum(terms, -1), np.log(diagonals).sum(-1), rtol=1e-5, atol=1e-5)
    assert np.all(np.diff(x) >= 0 if name == "ordered" else constraint.contains(np.asarray(x, float)))

    on_host, host_terms = constraint.forward(points)
    assert isinstance(on_host, np.ndarray) and on_host.dtype == dtype
    np.testing.assert_allclose(on_host, x, rtol=1e-5)
    np.testing.assert_allclose(host_terms, terms, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", MAPS)
def test_the_inverse_undoes_the_map(name):
    np.testing.assert_allclose(MAPS[name].inverse(MAPS[name].forward(POINTS[:2])[0]), POINTS[:2], atol=1e-9)


@pytest.mark.parametrize("name", ["positive", "unit", "mixed", "simplex"])
def test_no_value_rounds_onto_an_end(name):
    x, terms = jax.jit(MAPS[name].forward)(
        np.float32([[-80, -200, -200, -200], [200 * (name != "positive"), 80, 80, 80]])
    )
    assert np.all(MAPS[name].contains(np.asarray(x, float))) and np.isfinite(terms).all()


def test_a_wide_interval_keeps_its_digits_near_the_middle():
    x, _ = Between(-1e6, 1e6).forward(jnp.float32(2e-9))
    assert x == pytest.approx(1e-3, rel=1e-5)


def test_a_periodic_density_integrates_over_the_plane_as_over_one_period():
    axis = np.linspace(-3, 3, 400)
    hours, terms = Periodic(0, 24).forward(np.stack(np.meshgrid(axis, axis), -1))
    integral = np.exp(3 * np.cos(2 * np.pi * (hours - 23.5) / 24) + terms).sum() * (axis[1] - axis[0]) ** 2
    assert integral == pytest.approx(24 * i0(3), rel=1e-6)
    assert hours.min() >= 0 and hours.max() < 24


def test_a_periodic_jacobian_is_that_of_polar_coordinates(x64):
    """The terms are log |∂(value, s) / ∂u| and the Gamma(5) log density of s = 4 |u|²."""
    constraint, u = Periodic(1, 4), jnp.array([-0.7, 1e-9])
    polar = lambda u: jnp.stack([constraint.forward(u)[0], 4 * u @ u])
    expected = jnp.linalg.slogdet(jax.jacfwd(polar)(u))[1] + jax.scipy.stats.gamma.logpdf(4 * u @ u, 5)
    assert constraint.forward(u)[1] == pytest.approx(expected)
    assert constraint.forward(constraint.inverse(np.float64(3.9)))[0] == pytest.approx(3.9)


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda: Between(1, 0), ValueError, "low < high"),
        (lambda: Between(np.nan, 0), ValueError, "low < high"),
        (lambda: Between(0, None), TypeError, "high must be a number"),
        (lambda: Between([0, 0], [1, 1, 1]), ValueError, "do not broadcast"),
        (lambda: Periodic(0, INF), ValueError, "finite ends"),
    ],
)
def test_bad_ends_are_refused(build, error, words):
    with pytest.raises(error, match=words):
        build()
