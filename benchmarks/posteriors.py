"""Twelve posteriors of stan-dev/posteriordb, on the unconstrained scale, and centred where they are written so.

Each model takes the data, and returns a log density, a start, and the map to the reported scale.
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


def centred_schools(data):
    def logdensity(p):
        likelihood = normal(data["y"], p["theta"], np.log(data["sigma"])).sum()
        prior = half_cauchy(p["tau"], 5) - p["mu"] ** 2 / 50
        return likelihood + normal(p["theta"], p["mu"], p["tau"]).sum() + prior

    return logdensity, {"mu": 0.0, "tau": 0.0, "theta": np.zeros(8)}, lambda p: p | {"tau": jnp.exp(p["tau"])}


def rats(data):
    rat, age = data["rat"].astype(int) - 1, data["x"] - data["xbar"]

    def logdensity(p):
        total = normal(data["y"], p["alpha"][rat] + p["beta"][rat] * age, p["log_sigma_y"]).sum()
        for name in ("alpha", "beta"):
            mean, log_sd = p[f"mu_{name}"], p[f"log_sigma_{name}"]
            total += normal(p[name], mean, log_sd).sum() - mean**2 / 2e4 + log_sd
        return total + p["log_sigma_y"]

    scalars = ["mu_alpha", "mu_beta", "log_sigma_y", "log_sigma_alpha", "log_sigma_beta"]
    return (
        logdensity,
        dict.fromkeys(scalars, 0.0) | {"alpha": np.zeros(30), "beta": np.zeros(30)},
        lambda p: p,
    )


def radon(data):
    county = data["county_idx"].astype(int) - 1

    def logdensity(p):
        mean = p["alpha"][county] + p["beta"] * data["floor_measure"]
        prior = sum(p[name] - jnp.exp(2 * p[name]) / 2 for name in ("log_sigma_y", "log_sigma_alpha"))
        prior += normal(p["alpha"], p["mu_alpha"], p["log_sigma_alpha"]).sum()
        prior -= (p["mu_alpha"] ** 2 + p["beta"] ** 2) / 200
        return normal(data["log_radon"], mean, p["log_sigma_y"]).sum() + prior

    scalars = ["beta", "mu_alpha", "log_sigma_y", "log_sigma_alpha"]
    return logdensity, dict.fromkeys(scalars, 0.0) | {"alpha": np.zeros(85)}, lambda p: p


def gp_pois(data):
    squares = np.subtract.outer(data["x"], data["x"]) ** 2

    def constrain(p):
        rho, alpha = jnp.exp(p["rho"]), jnp.exp(p["alpha"])
        covariance = alpha**2 * jnp.exp(-squares / (2 * rho**2)) + 1e-10 * np.eye(len(squares))
        return {"rho": rho, "alpha": alpha, "f": jnp.linalg.cholesky(covariance) @ p["z"]}

    def logdensity(p):
        q = constrain(p)
        prior = 25 * p["rho"] - 4 * q["rho"] + p["alpha"] - q["alpha"] ** 2 / 8 - jnp.sum(p["z"] ** 2) / 2
        return jnp.sum(data["k"] * q["f"] - jnp.exp(q["f"])) + prior

    return logdensity, {"rho": 0.0, "alpha": 0.0, "z": np.zeros(len(squares))}, constrain


def lynx_hare(data):
    observed = np.log(np.vstack([data["y_init"], data["y"]]))
    constrain = lambda p: jax.tree.map(jnp.exp, p)

    def logdensity(p):
        theta = jnp.exp(p["theta"])
        growth, meeting = jnp.array([theta[0], -theta[2]]), jnp.array([-theta[1], theta[3]])
        slope = lambda log_z: growth + meeting * jnp.exp(log_z[::-1])

        def quarter(log_z, _):
            a = slope(log_z)
            b = slope(log_z + a / 8)
            c = slope(log_z + b / 8)
            log_z += (a + 2 * b + 2 * c + slope(log_z + c / 4)) / 24
            return log_z, log_z

        path = jax.lax.scan(quarter, p["z_init"], length=4 * len(data["y"]))[1][3::4]
        prior = normal(theta, np.array([1, 0.05, 1, 0.05]), np.log([0.5, 0.05, 0.5, 0.05])) + p["theta"]
        prior = prior.sum() + jnp.sum(normal(p["z_init"], np.log(10), 0.0) + normal(p["sigma"], -1, 0.0))
        return normal(observed, jnp.vstack([p["z_init"], path]), p["sigma"]).sum() + prior

    start = {"theta": np.log([1, 0.05, 1, 0.05]), "z_init": np.log([10.0, 10]), "sigma": np.log([0.4, 0.4])}
    return logdensity, start, constrain


def irt(data):
    signs, scales = 2 * data["y"] - 1, ["sigma_theta", "sigma_a", "sigma_b"]

    def logdensity(p):
        logits = jnp.exp(p["log_a"])[:, None] * (p["theta"] - p["b"][:, None])
        prior = sum(half_cauchy(p[name], 2) for name in scales) - p["mu_b"] ** 2 / 50
        prior += normal(p["theta"], 0, p["sigma_theta"]).sum() + normal(p["log_a"], 0, p["sigma_a"]).sum()
        return log_sigmoid(signs * logits).sum() + normal(p["b"], p["mu_b"], p["sigma_b"]).sum() + prior

    items, people = signs.shape
    start = {"theta": np.zeros(people), "log_a": np.zeros(items), "b": np.zeros(items)}
    constrain = lambda p: p | {name: jnp.exp(p[name]) for name in scales}
    return logdensity, start | dict.fromkeys([*scales, "mu_b"], 0.0), constrain


EASY = {
    "eight_schools": eight_schools,
    "kidiq": kidiq,
    "arK": ar_k,
    "garch": garch,
    "low_dim_gauss_mix": gauss_mix,
    "sblrc": sblrc,
}
HARD = {
    "centred_schools": centred_schools,
    "rats_data": rats,
    "radon_mn": radon,
    "gp_pois_regr": gp_pois,
    "hudson_lynx_hare": lynx_hare,
    "irt_2pl": irt,
}
MODELS = EASY | HARD


def load(folder, name):
    """The model and its reference, from `name`-*.json, which holds `data` and `reference`.

    The reference maps names such as "beta[1]", counted from 1, to a `mean` and an `sd`.
    """
    (path,) = Path(folder).glob(f"{name.replace('centred', 'eight')}-*.json")
    contents = json.loads(path.read_text())
    data = {key: np.asarray(value, float) for key, value in contents["data"].items()}
    return *MODELS[name](data), contents["reference"]
