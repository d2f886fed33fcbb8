"""The state of a run, and the pure functions that make and advance it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from ...linalg import Move, measure, nudged, to_device, to_host
from ._acceleration import Mixing, extrapolate, remember
from ._problem import Factors, Objective, Problem
from ._shift import adaptive_move, fixed_move
from ._stopping import Measures, Tolerances


class State(NamedTuple):
    """Where a run stands. Arrays run along the batch."""

    factors: Factors
    cache: Any  # the objective's, at these factors
    tolerances: Tolerances
    shifts: Mapping[int, np.ndarray]  # the last γ of each block that searches for one
    mixing: Mixing
    sweeps: int = 0
    now: Measures = Measures(*[np.full(1, np.inf)] * 6)
    least_gradient: np.ndarray | float = np.inf
    idle: np.ndarray | int = 0  # sweeps since the last smaller gradient or visible gain


def init(problem: Problem, factors: Factors, cache: Any = None) -> State:
    tolerances = Tolerances.of(problem, max(torch.finfo(x.dtype).eps for x in factors))
    return State(factors, cache, tolerances, {}, Mixing.empty(factors[0].shape[0]))


def step(problem: Problem, state: State) -> State:
    """One sweep, from an extrapolated point if there is one. f never falls unless γ is fixed."""
    objective, tolerances = problem.objective, state.tolerances
    begin, mixing = extrapolate(state.mixing, objective, state.factors)
    guessed = begin is not state.factors
    cache = _forget_all(objective, state.cache) if guessed else state.cache
    factors, cache, shifts, now = _sweep(problem, state, begin, cache)

    rounding = objective.uncertainty(now.loss, tolerances.rounding(now))
    kept = (now.gain >= -rounding) | (not guessed)
    if guessed and not kept.all():  # a bad guess
        factors, cache = choose(kept, factors, state.factors), _forget_all(objective, cache)
        now = Measures(*np.where(kept, now, state.now))
    if not objective.homogeneous and tolerances.needs_curvature(now):
        now = now._replace(
            scale=np.maximum(now.scale, _curvature(problem, factors, now, tolerances.loose))
        )
    if problem.options.shift == "auto" and objective.extrapolates:
        mixing = remember(mixing, begin, kept, now.step)

    active = (now.gradient < state.least_gradient) | (np.abs(now.gain) > rounding) & kept
    least, idle = np.where(active, now.gradient, state.least_gradient), (state.idle + 1) * ~active
    return State(factors, cache, tolerances, shifts, mixing, state.sweeps + 1, now, least, idle)


def _sweep(
    problem: Problem, state: State, begin: Factors, cache: Any
) -> tuple[Factors, Any, Mapping[int, np.ndarray], Measures]:
    objective, shift, shifts = problem.objective, problem.options.shift, state.shifts
    if shift == "auto" and (ascended := objective.ascent_sweep(begin)) is not None:
        factors, summed, cache = ascended[0], to_host(ascended[1]).T, ascended[2]
    else:
        factors, summed, cache, shifts = _move_in_turn(objective, shift, begin, cache, shifts)
    before, after, *norms = summed
    value, loss, cache = objective.assess(after, factors, cache)
    previous = state.now.loss if state.sweeps else objective.loss(before)
    statistics = objective.communicator.broadcast(np.array([value, loss, previous - loss, *norms]))
    if not np.isfinite(statistics).all():
        raise ValueError(
            "the objective or its gradient is not finite; it must be smooth wherever the "
            "columns are orthonormal (a square root or logarithm at zero is the usual cause)"
        )
    return factors, cache, shifts, Measures(*statistics)


def _move_in_turn(
    objective: Objective, shift: Any, begin: Factors, cache: Any, last: Mapping[int, np.ndarray]
) -> tuple[Factors, np.ndarray, Any, Mapping[int, np.ndarray]]:
    """Move every block once. The moves are summed up as one."""
    factors, shifts = list(begin), dict(last)
    moves = []
    for index in objective.order:
        block, cache = objective.block(index, factors, cache)
        point = factors[index]
        if shift != "auto":
            scale = objective.units(len(point))[0]
            move = fixed_move(block, point, shift / scale / scale, index == objective.order[-1])
        elif (ascended := block.ascent_step(point)) is not None:
            move = ascended
        else:
            move, shifts[index] = adaptive_move(
                block, point, shifts.get(index), objective.communicator
            )
        factors[index], cache = move.target, objective.forget(cache, index)
        moves.append(move)
        del block  # and its contraction, before the next is made
    return factors, _summed(moves), cache, shifts


def _summed(moves: Sequence[Move]) -> np.ndarray:
    """The statistics of several moves as those of one, with one wait for the device."""
    found = [move.statistics for move in moves]
    queued = [x for x in found if not x.is_cpu]
    fetched = iter(torch.stack(queued).cpu().double() if queued else ())
    each = np.array([(x if x.is_cpu else next(fetched)).numpy().T for x in found], float)
    return np.array([each[0, 0], each[-1, 1], *np.hypot.reduce(each[:, 2:])])


def _forget_all(objective: Objective, cache: Any) -> Any:
    for index in objective.order if cache is not None else ():
        cache = objective.forget(cache, index)
    return cache


def _curvature(problem: Problem, factors: Factors, now: Measures, distance: float) -> np.ndarray:
    """How fast the Riemannian gradient grows away from this point, if it grows many times over."""
    objective = problem.objective
    near = nearby(problem, factors, distance)
    pairs = zip(objective.order, objective.gradients(near)[1], strict=True)
    norms = [measure(near[i], gradient, near[i]).riemannian for i, gradient in pairs]
    growth = np.hypot.reduce(norms) - 100 * now.gradient
    return objective.communicator.broadcast(np.nan_to_num(growth / distance, posinf=0))


def choose(mask: np.ndarray, chosen: Factors, others: Factors) -> Factors:
    where = to_device(mask, others[0], torch.bool).view(-1, 1, 1)
    return [torch.where(where, *pair) for pair in zip(chosen, others, strict=True)]


def nearby(problem: Problem, factors: Factors, distance: float) -> Factors:
    """A random point near this one, the same on every process."""
    objective, generator = problem.objective, problem.options.generator(stream=1)
    return [
        objective.communicator.broadcast(nudged(x, distance, generator))
        if index in objective.order
        else x
        for index, x in enumerate(factors)
    ]
