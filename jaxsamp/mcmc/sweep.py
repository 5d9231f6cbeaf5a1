"""A step made of several updates, in a fixed or random order. Gibbs, `cycle` and `mix` are all sweeps."""

import functools
from collections import OrderedDict
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsamp.core.adaptation import Adaptation, Clock
from jaxsamp.core.checks import check_position, evaluate
from jaxsamp.core.kernel import Info, Kernel, State, SweepInfo, as_info
from jaxsamp.core.noise import Noise
from jaxsamp.core.part import Part
from jaxsamp.core.report import Report, Totals
from jaxsamp.core.status import Status, flag
from jaxsamp.core.tree import LogDensity, PyTree
from jaxsamp.mcmc.acceptance import choose


class Update(Part):
    """One part of a sweep."""

    @property
    def reads_logdensity(self) -> bool:
        """Whether `apply` needs the log density at the point that it starts from."""
        return False

    def check(self, position: PyTree) -> None:
        """Refuse a position that this update cannot move."""

    def noise(self, state: State) -> PyTree:
        return Noise("key")

    def apply(self, target: Any, noise: PyTree, position: PyTree, logdensity: Any) -> tuple[PyTree, Any, Any]:
        """The new position, its log density or None if that was not computed, and an info."""
        raise NotImplementedError

    def adaptation(self) -> Adaptation | None:
        """As `Kernel.adaptation`. It sees the states that `own_state` gives, and its `final` returns an update."""
        return None

    def own_state(self, target: Any, state: State) -> Any:
        """The state of this update's own kernel or jump."""
        return state

    def report(self, states: State, totals: Totals) -> Report:
        raise NotImplementedError


class Sweep(Kernel):
    """The state is a position and its log density, and nothing else, so no other cache can go stale."""

    static = ("scan", "_labels")

    def __init__(
        self, logdensity: LogDensity | None, updates: dict[Any, Update], scan: str, weights: Any = None
    ) -> None:
        self.logdensity: Any = logdensity
        self.scan, self.weights = scan, weights
        self._labels, self._updates = tuple(updates), tuple(updates.values())

    def init(self, position: PyTree, rng_key: Array | None = None) -> State:
        position = check_position(position)
        for update in self._updates:
            update.check(position)
        return State(position, evaluate(self.logdensity, position))

    def noise(self, state: State) -> PyTree:
        order = {"random": Noise("uniform"), "permuted": Noise("bits", (len(self._updates),))}
        return order.get(self.scan), [update.noise(state) for update in self._updates]

    def transition(self, noise: PyTree, state: State) -> tuple[State, SweepInfo]:
        order, noises = noise
        count = len(self._updates)
        is_active = jnp.ones(count, bool)
        if self.scan == "systematic":
            state, infos = self._in_turn(range(count), noises, state)
        elif self.scan == "permuted":
            state, infos = self._in_order(jnp.argsort(order), noises, state)
        else:
            weights = jnp.ones(count) if self.weights is None else self.weights
            index, choice = choose(order, jnp.log(weights))
            state, infos = self._in_order(index[None], noises, state)
            is_active = jnp.arange(count) == index
            infos[0] = _with_status(infos[0], flag(choice.status != 0, Status.INVALID_PARAMETER))

        plain = [as_info(info) for info in infos]
        if self.scan == "random":
            # An info without a rate reads as a sure move, even if its update did not run.
            plain = [
                Info(own.status, own.acceptance_rate * is_active[i], own.is_accepted & is_active[i])
                for i, own in enumerate(plain)
            ]
        return state, SweepInfo(
            functools.reduce(jnp.maximum, [info.status for info in plain]),
            sum(info.acceptance_rate for info in plain) / jnp.float32(1 if self.scan == "random" else count),
            functools.reduce(jnp.logical_or, [info.is_accepted for info in plain]),
            # A plain dict would be sorted by JAX, which fails on a mix of names and tuples.
            OrderedDict(zip(self._labels, infos, strict=True)),
            OrderedDict((label, is_active[i]) for i, label in enumerate(self._labels)),
        )

    def _in_turn(self, indices: Any, noises: list[PyTree], state: State) -> tuple[State, list[Any]]:
        """Apply updates one after another. The log density is recomputed only when stale and needed."""
        position, logdensity = state
        infos: list[Any] = []
        unchecked: list[int] = []
        is_sound = jnp.bool_(True)  # After an error, later updates are its victims and report nothing.
        for index in [*indices, None]:
            if logdensity is None and (index is None or self._updates[index].reads_logdensity):
                logdensity = evaluate(self.logdensity, position)
                left_support = is_sound & ~jnp.isfinite(logdensity)
                for suspect in unchecked:
                    infos[suspect] = _with_status(infos[suspect], flag(left_support, Status.INVALID_DRAW))
                is_sound &= ~left_support
            if index is not None:
                unchecked = [*unchecked, len(infos)] if logdensity is None else [len(infos)]
                update = self._updates[index]
                position, logdensity, info = update.apply(
                    self.logdensity, noises[index], position, logdensity
                )
                status = as_info(info).status
                infos.append(_set_status(info, jnp.where(is_sound, status, 0)))
                is_sound &= status < Status.BUDGET_EXHAUSTED.value
        return State(position, logdensity.astype(state.logdensity.dtype)), infos

    def _in_order(self, order: Array, noises: list[PyTree], state: State) -> tuple[State, list[Any]]:
        """Apply the updates that a traced `order` lists. The others report zeros."""
        # Under jit each update is traced once, although both its shapes and its code are asked for.
        singles = [jax.jit(functools.partial(self._in_turn, [i], noises)) for i in range(len(noises))]
        blank = [jax.tree.map(jnp.zeros_like, single.eval_shape(state)[1][0]) for single in singles]

        def branch(index: int, state: State, infos: list[Any]) -> tuple[State, list[Any]]:
            state, own = singles[index](state)
            return state, infos[:index] + own + infos[index + 1 :]

        branches = [functools.partial(branch, index) for index in range(len(noises))]
        return lax.scan(lambda carry, i: (lax.switch(i, branches, *carry), None), (state, blank), order)[0]

    def adopt(self, state: State) -> State:
        return state

    def adaptation(self) -> Adaptation | None:
        parts = [update.adaptation() for update in self._updates]
        return _SweepAdaptation(self, parts) if any(parts) else None

    def report(self, states: State, totals: Totals) -> Report:
        blocks = {
            label: update.report(states, totals.blocks[label])
            for label, update in zip(self._labels, self._updates, strict=True)
        }
        return Report(fixed=set.intersection(*(set(own.fixed) for own in blocks.values())), blocks=blocks)


class _SweepAdaptation(Adaptation):
    """Each update adapts as it would alone. What it does not read of its own state is never computed."""

    def __init__(self, sweep: Sweep, parts: list[Adaptation | None]) -> None:
        self.sweep, self.parts = sweep, parts

    def init(self, state: State, num_chains: int, num_draws: int) -> PyTree:
        sweep = self.sweep
        share = num_draws // len(self.parts) if sweep.scan == "random" else num_draws
        return [
            part and part.init(update.own_state(sweep.logdensity, state), num_chains, share)
            for update, part in zip(sweep._updates, self.parts, strict=True)
        ]

    def update(self, tuning: PyTree, states: State, infos: SweepInfo, clock: Clock) -> PyTree:
        sweep, tuning = self.sweep, list(tuning)
        for i, (label, update, part) in enumerate(
            zip(sweep._labels, sweep._updates, self.parts, strict=True)
        ):
            if part is not None:
                own = jax.vmap(functools.partial(update.own_state, sweep.logdensity), -1, -1)(states)
                tuning[i] = part.update(
                    tuning[i], own, infos.blocks[label], clock.only(infos.is_active[label])
                )
        return tuning

    def final(self, tuning: PyTree) -> Kernel:
        each = zip(self.sweep._updates, self.parts, tuning, strict=True)
        return self.sweep.replace(_updates=tuple(part.final(own) if part else old for old, part, own in each))


def _set_status(info: Any, status: Array) -> Any:
    """A kernel of the user's own need not report a status."""
    return info._replace(status=status) if "status" in getattr(info, "_fields", ()) else info


def _with_status(info: Any, status: Array) -> Any:
    """`info` with at least `status`, passed down to its first innermost update."""
    if isinstance(info, SweepInfo):
        first = next(iter(info.blocks))
        info = info._replace(
            blocks=OrderedDict(info.blocks) | {first: _with_status(info.blocks[first], status)}
        )
    return _set_status(info, jnp.maximum(as_info(info).status, status))
