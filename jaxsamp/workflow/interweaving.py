"""Redrawing the scale of a hierarchy while the rest stays fixed in non-centred form (Yu and Meng, 2011).

The log of a weakly determined scale has a narrow bulk and a long tail. Trajectories suit the bulk, so they enter the
tail seldom and stay long, and its mass, which decides the sd, is poorly measured. A redraw gets there in one step.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core.noise import Noise
from jaxsamp.core.report import Report, Totals
from jaxsamp.core.tree import PyTree, select
from jaxsamp.jumps.base import Evaluate, Jump, Move
from jaxsamp.jumps.hamiltonian import Hamiltonian
from jaxsamp.workflow.funnel import FunnelMap

# How far a redraw reaches, in log precision. If a neck's mass falls as its width does, 0.03% of it lies deeper.
_DEEPEST = 16


class Interweaving(Jump):
    """On a vector y, the `hamiltonian` jump, or by `chance` a draw of one scale from a truncated Cauchy.

    The redraw takes the place of a trajectory of one step, so that the log density is compiled once.
    """

    uses_gradient = True

    def __init__(self, hamiltonian: Hamiltonian, funnel: FunnelMap, chance: float) -> None:
        self.hamiltonian, self.chance = hamiltonian, chance * (not funnel.is_identity)
        self.tops, self.centres, self.spreads = funnel.tops, funnel.centres, funnel.spreads
        steepest = np.abs(funnel.log_prior_precision[:-1]).max(1)
        self.num_scales = np.int32(np.flatnonzero(np.r_[1, steepest]).max())
        self.reaches = np.maximum(_DEEPEST / np.maximum(steepest, 1), 4)

    def noise(self, position: Array) -> PyTree:
        return (
            self.hamiltonian.noise(position),
            Noise("uniform", (2,), shared=True),
            Noise("uniform", (), position.dtype),
        )

    def propose(self, noise: PyTree, state: Any, evaluate: Evaluate) -> Move:
        own, (u_kind, u_slot), u = noise
        is_redraw, slot = u_kind < self.chance, (u_slot * self.num_scales).astype(np.int32)
        top, centre, spread, reach = (
            part[slot] for part in (self.tops, self.centres, self.spreads, self.reaches)
        )
        old, new = (state.position[top] - centre) / spread, jnp.tan((2 * u - 1) * jnp.arctan(reach))
        redrawn = jnp.where(np.arange(len(state.position)) == top, centre + spread * new, state.position)

        steps = self.hamiltonian.step_size, self.hamiltonian.num_steps, self.hamiltonian.refinement
        step_size, num_steps, refinement = (jnp.where(is_redraw, 0, part) for part in steps)
        jump = self.hamiltonian.replace(step_size=step_size, num_steps=num_steps, refinement=refinement)
        move = jump.propose(own, state, lambda y: evaluate(jnp.where(is_redraw, redrawn, y)))

        can_return = (jnp.abs(old) < reach) & jnp.isfinite(move.log_hastings)
        log_hastings = jnp.where(can_return, jnp.log((1 + new**2) / (1 + old**2)), -jnp.inf)
        counts = move.statistics
        calm = counts._replace(divergences=False, faults=False, divergent_start=0)
        return move._replace(
            log_hastings=jnp.where(
                is_redraw, log_hastings.astype(move.log_hastings.dtype), move.log_hastings
            ),
            status=jnp.where(is_redraw, 0, move.status),
            statistics=select(is_redraw, calm, counts),
        )

    def report(self, states: Any, totals: Totals) -> Report:
        return self.hamiltonian.report(states, totals)
