"""Warm-up for Gaussian jumps, pooled over chains.

Every step moves the log scale towards the best acceptance rate. At the end of each window the factor moves
towards the covariance seen in that window, but only as far as the window's noise justifies. So many short
windows can undo a scaling that is wrong by orders of magnitude, without spoiling one that is right.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamp.core.adaptation import Adaptation, Clock
from jaxsamp.core.tree import float_dtype, matmul, ravel, select, size

# Warm-up is cut into 40 equal parts, and a window ends after these. The last four tune the scale alone.
_NUM_PARTS = 40
_WINDOW_ENDS = np.array([*range(1, 21), 22, 25, 29, 36])
_SHORTEST_PART = 10
_MAX_DENSE = 256
# Barker's best acceptance rates are 0.158 and 0.347 where Metropolis's are 0.234 and 0.574.
BARKER_FACTOR = 0.64


class Window(NamedTuple):
    """Sums over a window's steps and all chains. Positions are taken relative to `centre`."""

    centre: Array
    num_steps: Array
    num_points: Array
    total: Array
    squares: Array
    moves: Array
    travel: Array


class Tuning(NamedTuple):
    scale: Array
    factor: Array
    window: Window


class CovarianceAdaptation(Adaptation):
    """Tunes the scale and the factor of a `Gaussian` jump."""

    static = ("rule",)

    def __init__(self, jump: Any, rule: str) -> None:
        self.jump, self.rule = jump, rule

    def init(self, state: Any, num_chains: int, num_draws: int) -> Tuning:
        jump, position = self.jump, state.position
        dimension, dtype = size(position), float_dtype(position)
        # A random walk needs about d steps for one effective draw, and a matrix needs several times d of those.
        dense = 1 < dimension <= _MAX_DENSE and num_draws >= 20 * dimension**2
        factor = jnp.ones(dimension, dtype) if jump._factor is None else jnp.asarray(jump._factor, dtype)
        if dense and factor.ndim == 1:
            factor = jnp.diag(factor)
        scale = jump._flat_scale(position)
        if scale.ndim:
            scale, factor = jnp.ones((), dtype), _scale_rows(scale, factor)
        zero, zeros = jnp.zeros((), dtype), jnp.zeros(dimension, dtype)
        squares = jnp.diag(zeros) if dense else zeros
        return Tuning(scale, factor, Window(ravel(position), zero, zero, zeros, squares, zero, zero))

    def update(self, tuning: Tuning, states: Any, infos: Any, clock: Clock) -> Tuning:
        rates = infos.acceptance_rate
        scale, factor, window = tuning
        x = jax.vmap(ravel, in_axes=-1, out_axes=-1)(states.position)
        offsets = jnp.where(clock.weight > 0, x - window.centre[:, None], 0)
        dense = window.squares.ndim == 2
        moves = clock.total(rates).astype(x.dtype)
        window = Window(
            window.centre,
            window.num_steps + 1,
            window.num_points + clock.total(jnp.ones((), x.dtype)),
            window.total + clock.total(offsets),
            window.squares
            + (clock.across_devices(matmul(offsets, offsets.T)) if dense else clock.total(offsets**2)),
            window.moves + moves,
            window.travel + moves * scale**2,
        )
        target = self.jump._target_rate(len(x)) * (BARKER_FACTOR if self.rule == "barker" else 1)
        tuning = Tuning(rescale(scale, rates, target, clock, jnp.max(jnp.abs(factor))), factor, window)
        return lax.cond(_ends_window(clock), _close_window, lambda same: same, tuning)

    def final(self, tuning: Tuning) -> Any:
        return self.jump.replace(_scale=tuning.scale, _factor=tuning.factor)


def rescale(scale: Array, rates: Array, target: float, clock: Clock, unit: Any = 1.0) -> Array:
    """One Robbins-Monro step of the scale. `unit` is the length of a step of scale 1."""
    count = jnp.maximum(clock.total(1.0), 1)
    error = clock.total(rates - target) / count
    # Bold at first; then as bold as the number of chains allows; and at the end an average.
    gain = jnp.where(clock.step < clock.num_steps // 20, 1.5, jnp.minimum(1.5, jnp.sqrt(count) / 8))
    settling = clock.step - clock.num_steps * (_WINDOW_ENDS[-1] / _NUM_PARTS)
    gain = jnp.where(settling > 0, jnp.minimum(gain, 3 / (jnp.abs(settling) + 1)), gain)
    # On an improper target the steps would grow until their squares overflowed.
    limit = float(jnp.finfo(scale.dtype).max) ** 0.4
    moved = scale * jnp.exp(gain * error).astype(scale.dtype)
    return jnp.where(scale > 0, jnp.clip(moved, 1 / limit / unit, limit / unit), scale)


def _ends_window(clock: Clock) -> Array:
    done = clock.step + 1
    ends = (clock.num_steps * (_WINDOW_ENDS / _NUM_PARTS).astype(np.float32)).astype(done.dtype)
    return jnp.any(done == ends // _SHORTEST_PART * _SHORTEST_PART)


def _scale_rows(scales: Array, factor: Array) -> Array:
    return scales * factor if factor.ndim == 1 else scales[:, None] * factor


def _denoise(ratios: Array, noise: Array) -> Array:
    """Pull ratios of standard deviations towards 1: wholly if they are well within √noise of it."""
    excess = ratios - 1
    return 1 + excess / (1 + noise / jnp.maximum(excess**2, 1e-12))


def _close_window(tuning: Tuning) -> Tuning:
    scale, old, window = tuning
    dimension, dense = len(old), window.squares.ndim == 2
    mean = window.total / jnp.maximum(window.num_points, 1)
    covariance = window.squares / window.num_points - (jnp.outer(mean, mean) if dense else mean**2)

    # Each coordinate's spread, against what the factor expects.
    variances = jnp.maximum(jnp.diagonal(covariance) if dense else covariance, 0)
    ratios = jnp.sqrt(variances) / (old if old.ndim == 1 else jnp.linalg.norm(old, axis=1))
    typical = jnp.median(ratios)
    # A chain gives one effective draw each time its squared steps add up to a few variances.
    effective = jnp.maximum(window.num_points / window.num_steps, window.travel / (3 * typical**2))
    effective = jnp.maximum(jnp.minimum(effective, window.moves) - 1, 0.5)
    rows = typical * _denoise(ratios / typical, 3 / effective)
    factor = _scale_rows(rows, old)
    shrinkage = jnp.mean(rows**-2.0)

    if dense:
        # The same along each principal axis. Pure noise would reach 1 ± √(d / n) (Marchenko and Pastur).
        whiten = lambda matrix: jax.scipy.linalg.solve_triangular(factor, matrix, lower=True)
        values, axes = jnp.linalg.eigh(whiten(whiten(covariance).T))
        axes *= _denoise(jnp.sqrt(jnp.maximum(values, 0)), 0.7 * dimension / effective)
        factor = matmul(factor, jnp.linalg.cholesky(matmul(axes, axes.T)))
        shrinkage = jnp.sum(whiten(old) ** 2) / dimension

    # The step keeps its length in the new metric, and so roughly its acceptance rate.
    new_scale = scale * jnp.sqrt(shrinkage)
    is_usable = (typical > 0) & jnp.isfinite(new_scale) & (new_scale > 0) & jnp.all(jnp.isfinite(factor))
    empty = jax.tree.map(jnp.zeros_like, window)._replace(centre=window.centre + mean)
    return select(is_usable, Tuning(new_scale, factor, empty), Tuning(scale, old, empty))
