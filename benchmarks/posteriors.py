"""Six posteriors of stan-dev/posteriordb, on the unconstrained scale.

Each model takes the data, and returns a log density, a start at zeros, and the map to the reported scale.
"""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid, sigmoid


def normal(x, mean, log_sd):
    return -(((x - mean) * jnp.exp(-log_sd)) ** 2) / 2 - log_sd


def half_cauchy(log_x, scale):
    return log_x - jnp.log1p((jnp.exp(log_x) / scale) ** 2)


def unit_interval(logit):
    return log_sigmoid(logit) + log_sigmoid(-logit)


def eight_schools(data):
    def constrain(p):
        tau = jnp.exp(p["tau"])
        return {"mu": p["mu"], "tau": tau, "theta": p["mu"] + tau * p["z"]}

    def logdensity(p):
        likelihood = normal(data["y"], constrain(p)["theta"], np.log(data["sigma"])).sum()
        return likelihood - jnp.sum(p["z"] ** 2) / 2 - p["mu"] ** 2 / 50 + half_cauchy(p["tau"], 5)

    return logdensity, {"mu": 0.0, "tau": 0.0, "z": np.zeros(8)}, constrain


def with_sigma(p):
    return p | {"sigma": jnp.exp(p["sigma"])}


def kidiq(data):
    def logdensity(p):
        mean = p["beta"][0] + p["beta"][1] * data["mom_iq"]
        return normal(data["kid_score"], mean, p["sigma"]).sum() + half_cauchy(p["sigma"], 2.5)

    return logdensity, {"beta": np.zeros(2), "sigma": 0.0}, with_sigma


def ar_k(data):
    order, y = int(data["K"]), data["y"]
    lagged = np.stack([y[order - k : len(y) - k] for k in range(1, order + 1)], axis=1)

    def logdensity(p):
        prior = half_cauchy(p["sigma"], 2.5) - (p["alpha"] ** 2 + jnp.sum(p["beta"] ** 2)) / 200
        return normal(y[order:], p["alpha"] + lagged @ p["beta"], p["sigma"]).sum() + prior

    return logdensity, {"alpha": 0.0, "beta": np.zeros(order), "sigma": 0.0}, with_sigma


def garch(data):
    def constrain(p):
        alpha1 = sigmoid(p["alpha1"])
        beta1 = (1 - alpha1) * sigmoid(p["beta1"])
        return {"mu": p["mu"], "alpha0": jnp.exp(p["alpha0"]), "alpha1": alpha1, "beta1": beta1}

    def logdensity(p):
        q, first = constrain(p), jnp.asarray(data["sigma1"] ** 2)
        step = lambda variance, y: (
            q["alpha0"] + q["alpha1"] * (y - q["mu"]) ** 2 + q["beta1"] * variance,
            variance,
        )
        variances = jax.lax.scan(step, first, jnp.asarray(data["y"]))[1]
        jacobian = (
            p["alpha0"] + unit_interval(p["alpha1"]) + log_sigmoid(-p["alpha1"]) + unit_interval(p["beta1"])
        )
        return normal(data["y"], q["mu"], jnp.log(variances) / 2).sum() + jacobian

    return logdensity, dict.fromkeys(["mu", "alpha0", "alpha1", "beta1"], 0.0), constrain


def gauss_mix(data):
    def constrain(p):
        mu = p["mu"][0] + jnp.array([0, 1]) * jnp.exp(p["mu"][1])
        return {"mu": mu, "sigma": jnp.exp(p["sigma"]), "theta": sigmoid(p["theta"])}

    def logdensity(p):
        q = constrain(p)
        first = log_sigmoid(p["theta"]) + normal(data["y"], q["mu"][0], p["sigma"][0])
        second = log_sigmoid(-p["theta"]) + normal(data["y"], q["mu"][1], p["sigma"][1])
        prior = 5 * unit_interval(p["theta"]) - jnp.sum(q["mu"] ** 2 + q["sigma"] ** 2) / 8
        return jnp.logaddexp(first, second).sum() + prior + p["mu"][1] + p["sigma"].sum()

    return logdensity, {"mu": np.zeros(2), "sigma": np.zeros(2), "theta": 0.0}, constrain


def sblrc(data):
    def logdensity(p):
        prior = p["sigma"] - (jnp.sum(p["beta"] ** 2) + jnp.exp(2 * p["sigma"])) / 200
        return normal(data["y"], data["X"] @ p["beta"], p["sigma"]).sum() + prior

    return logdensity, {"beta": np.zeros(data["X"].shape[1]), "sigma": 0.0}, with_sigma


MODELS = {
    "eight_schools": eight_schools,
    "kidiq": kidiq,
    "arK": ar_k,
    "garch": garch,
    "low_dim_gauss_mix": gauss_mix,
    "sblrc": sblrc,
}


def load(folder, name):
    """The model and its reference, from `name`-*.json, which holds `data` and `reference`.

    The reference maps names such as "beta[1]", counted from 1, to a `mean` and an `sd`.
    """
    (path,) = Path(folder).glob(f"{name}-*.json")
    contents = json.loads(path.read_text())
    data = {key: np.asarray(value, float) for key, value in contents["data"].items()}
    return *MODELS[name](data), contents["reference"]
