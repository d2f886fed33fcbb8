"""The most accurate packed tile that meets a size."""

import math
from functools import partial

from ._grids import plain_candidates
from ._original import Candidate, Original
from ._plan import fixed_step, make_plan
from ._projection import STEPS, Projection, filled_and_planned, step_for_bits
from ._search import largest_within
from ._tile import Tile


def most_accurate(original: Original, size: int) -> Candidate:
    """The tile of least error in at most ``size`` bytes, which must hold its gaps and its range."""
    best = original.measure(original.tile())
    if not best[1].squared:
        return best
    if tile := _within_size(original, size, len(best[0].data)):
        best = min(best, original.measure(tile), key=lambda candidate: candidate[1].squared)
    for tile, errors in plain_candidates(original, best[1].squared, math.inf, size + 1):
        if len(tile.data) <= size and errors.squared <= best[1].squared:
            best = tile, errors
    return best


def _within_size(original: Original, size: int, least: int) -> Tile | None:
    """Find bases whose own step nearly fills the size, then give what is left to the core.

    The searches are for the fineness, 1 / step, since bytes grow with that.
    """
    room, limits = size - least, (1 / STEPS[1], 1 / STEPS[0])
    if room <= 0:
        return None
    tensor, first = filled_and_planned(original, partial(step_for_bits, bits=8 * room))

    def trial(projection: Projection, fineness: float) -> tuple[float, Tile]:
        tile = projection.tile(original, 1 / fineness)
        if original.fill_value is not None:  # it may need exact entries, which take room
            tile = original.measure(tile)[0]
        return max(len(tile.data) - least, 1), tile

    def planned(fineness: float) -> tuple[float, tuple[Projection, float, Tile]]:
        plan = make_plan(tensor, fixed_step(1 / fineness))
        projection = Projection.of(tensor, plan, plan.step)
        spent, tile = trial(projection, fineness)
        return spent, (projection, fineness * min(room / spent, 2), tile)

    tolerance = min(max(0.01, 8 / room), 0.5)  # a stream grows by four bytes at a time
    found = largest_within(planned, room, 1 / first.step, limits, tolerance=0.02 + tolerance, trials=8)
    if not found:
        return None
    projection, start, tile = found
    if len(tile.data) - least >= (1 - tolerance) * room:
        return tile
    finer = partial(trial, projection)
    return largest_within(finer, room, start, limits, tolerance=tolerance, trials=6) or tile
