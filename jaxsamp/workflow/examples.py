"""Well-known posteriors, for the demo, the tests and the benchmarks."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxsamp import jumps
from jaxsamp.core.tree import PyTree
from jaxsamp.proposals import Gamma

# Coaching effects and their standard errors (Rubin, 1981).
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
SCHOOLS_START = {"mu": 0.0, "log_tau": 0.0, "z": np.zeros(8)}

# Failures of ten pumps, and their hours of operation in thousands (Gaver and O'Muircheartaigh, 1987).
FAILURES = np.array([5.0, 1, 5, 14, 3, 19, 1, 1, 4, 22])
HOURS = np.array([94.32, 15.72, 62.88, 125.76, 5.24, 31.44, 1.048, 1.048, 2.096, 10.48])
PUMPS_START = {"alpha": 1.0, "beta": 1.0, "rate": np.ones(10)}


def school_effects(position: PyTree) -> PyTree:
    tau = jnp.exp(position["log_tau"])
    return {"mu": position["mu"], "tau": tau, "theta": position["mu"] + tau * position["z"]}


def eight_schools(position: PyTree) -> Array:
    """θ = μ + τ z with z ~ N(0, 1), μ ~ N(0, 5²), τ ~ half-Cauchy(5), and effects ~ N(θ, errors²)."""
    mu, tau, theta = school_effects(position).values()
    prior = -jnp.sum(position["z"] ** 2) / 2 - mu**2 / 50 - jnp.log1p(tau**2 / 25) + position["log_tau"]
    return prior - jnp.sum(((EFFECTS - theta) / ERRORS) ** 2) / 2


def pump_terms(position: PyTree) -> Array:
    """Each rate's own log conditional."""
    rate = position["rate"]
    terms = (FAILURES + position["alpha"] - 1) * jnp.log(rate) - (HOURS + position["beta"]) * rate
    return jnp.where(rate > 0, terms, -jnp.inf)


def pumps(position: PyTree) -> Array:
    """Failures ~ Poisson(rate × hours), rate ~ Gamma(α, rate β), α ~ Exp(1), β ~ Gamma(0.1, rate 1)."""
    alpha, beta = position["alpha"], position["beta"]
    shared = len(HOURS) * (alpha * jnp.log(beta) - gammaln(alpha)) - alpha - 0.9 * jnp.log(beta) - beta
    return jnp.where((alpha > 0) & (beta > 0), shared + jnp.sum(pump_terms(position)), -jnp.inf)


def draw_pump_rates(key: Array, position: PyTree) -> Array:
    return Gamma(FAILURES + position["alpha"], HOURS + position["beta"]).sample(key)


def draw_pump_beta(key: Array, position: PyTree) -> Array:
    return Gamma(0.1 + len(HOURS) * position["alpha"], 1 + jnp.sum(position["rate"])).sample(key)


def pump_blocks() -> dict[str, Any]:
    """The rates and β are conjugate, and α is not."""
    return {
        "rate": jumps.Exact(draw_pump_rates),
        "beta": jumps.Exact(draw_pump_beta),
        "alpha": jumps.RandomWalk(),
    }
