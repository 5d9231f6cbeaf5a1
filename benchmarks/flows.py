"""Tuning a flow: beside flowjax's own training loop on a banana, and beside the families on a rare event."""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flowjax.distributions import Normal
from flowjax.flows import masked_autoregressive_flow
from flowjax.train import fit_to_key_based_loss
from flowjax.train.losses import ElboLoss
from scipy import integrate, stats

import jaxsamp as js
from benchmarks.harness import Row, report, seconds
from jaxsamp.proposals import Mixture, MultivariateNormal, MultivariateStudentT

KEYS = [jax.random.key(seed) for seed in range(3)]
NUM_DRAWS = 50_000
# The steps that each side needs for a median ESS of 70%. flowjax is run at its own rate and at a far better one.
OUR_STEPS, THEIR_STEPS = 150, {5e-4: 1300, 1e-2: 300}


def flow(dimension):
    base = Normal(jnp.zeros(dimension))
    return masked_autoregressive_flow(jax.random.key(1), base_dist=base, flow_layers=4, invert=False)


def banana(x):
    return -jnp.sum(x[:4] ** 2) / 2 - jnp.sum((x[4:] - x[:4] ** 2) ** 2) / 2


def quality(proposals):
    """The median ESS in per cent, and the median k̂."""
    with warnings.catch_warnings(action="ignore"):
        results = [js.importance_sample(jax.random.key(9), banana, q, NUM_DRAWS) for q in proposals]
    return np.median([(100 * w.ess / NUM_DRAWS, w.pareto_k) for w in results], axis=0)


def race():
    start, loss = flow(8), ElboLoss(banana, 256)
    tune = lambda key, **options: js.tune(key, banana, start, **options).proposal
    sides = {"ours": lambda key: tune(key, num_steps=OUR_STEPS), "default": tune}
    for rate, steps in THEIR_STEPS.items():
        options = dict(loss_fn=loss, steps=steps, optimizer=optax.adam(rate), show_progress=False)
        sides[rate] = lambda key, options=options: fit_to_key_based_loss(key, start, **options)[0]
    cold, warm, found = {}, {}, {}
    for name, side in sides.items():
        fits = []
        times = [seconds(lambda key=key, side=side, fits=fits: fits.append(side(key))) for key in KEYS]
        cold[name], warm[name], found[name] = times[0], min(times[1:]), quality(fits)
    text = lambda name: (
        f"{warm[name]:.2f} s, {cold[name]:.1f} s with compilation, ESS {found[name][0]:.0f}%, k̂ {found[name][1]:.2f}"
    )
    yield Row("banana, all defaults: ESS", found["default"][0], "%", 70, detail=text("default"))
    yield Row("banana, all defaults: k̂", found["default"][1], "", 0.5, True)
    yield Row(f"banana, {OUR_STEPS} steps: ESS", found["ours"][0], "%", 70, detail=text("ours"))
    for rate, steps in THEIR_STEPS.items():
        case = f"banana, {OUR_STEPS} steps: speed beside flowjax's {steps} at a rate of {rate:g}"
        yield Row(case, warm[rate] / warm["ours"], "×", 1, detail=f"flowjax {text(rate)}")


def rare_event():
    """P(x₂ > 5 − x₁² / 2) for standard normals. Every proposal gets 600 × 256 evaluations, and then 50,000."""
    target, event = lambda x: jax.scipy.stats.norm.logpdf(x).sum(), lambda x: x[1] > 5 - x[0] ** 2 / 2
    truth = integrate.quad(
        lambda x: stats.norm.pdf(x) * stats.norm.sf(5 - x**2 / 2), -12, 12, points=[-3, 3]
    )[0]
    unit = np.zeros(2), np.eye(2)
    starts = {
        "flow": flow(2),
        "normal": MultivariateNormal(*unit),
        "Student-t": MultivariateStudentT(5.0, *unit),
        "mixture of two normals": Mixture([MultivariateNormal(*unit)] * 2, [1, 1]),
    }
    variances, worst = {}, 0.0
    for name, start in starts.items():
        with warnings.catch_warnings(action="ignore"):
            tuned = [js.tune(key, target, start, integrand=event, num_draws=256).proposal for key in KEYS]
            found = [
                js.importance_sample(jax.random.key(9), target, q, NUM_DRAWS).integrate(event) for q in tuned
            ]
        variances[name] = np.median([NUM_DRAWS * (error / truth) ** 2 for _, error in found])
        worst = worst or max(float(abs(value - truth) / error) for value, error in found)
    detail = "relative variance of a draw: " + ", ".join(f"{name} {v:.2g}" for name, v in variances.items())
    ours = variances.pop("flow")
    yield Row(
        "curved rare event: variance of the best family over the flow's",
        min(variances.values()) / ours,
        "×",
        1,
        detail=detail,
    )
    yield Row("curved rare event: the flow's error", worst, " standard errors", 4, True, "worst of 3 keys")


def run():
    yield from race()
    yield from rare_event()


if __name__ == "__main__":
    for name in sys.argv[1:] or ["run"]:
        report(globals()[name]())
