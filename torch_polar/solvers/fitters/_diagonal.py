"""Fits by orthogonal rank-one terms, to one tensor or to a set."""

from dataclasses import dataclass, replace
from typing import Any

import torch

from ...linalg import squares, to_host
from .._checks import InputError, warn
from .._pipeline import Fitter
from .._request import Request
from ..data import Complete, Ranks
from ..diagnosis import Diagnoser
from ..engine import ConvergenceWarning, Factors, Report, Start, State, StopReason
from ..objectives import Diagonal
from ..ranks import check_max_error, check_rank
from ..results import CPFit, sorted_components
from ..starts import diagonal_start


@dataclass(frozen=True)
class DiagonalFitter(Fitter[Diagonal, CPFit]):
    """
    Attributes:
        reference: The objective on the tensors as they are, which the result is measured by.
        structure: As the user gave it.
        unweighted: The tensors whose diagonals are wanted, if the data are weighted.
    """

    reference: Diagonal
    structure: str
    unweighted: Complete | None

    def at(self, rank: int, given: Factors | None = None) -> CPFit:
        return self.fit(dict.fromkeys(self.request.leading_axes, rank), given)

    def objective(self, ranks: Ranks) -> Diagonal:
        square = max(ranks.values()) == self.request.source.shape[-1]
        hermitian, normal = self.reference.structure == "hermitian", self.structure == "normal"
        centred = hermitian and square and self.request.options.shift == "auto"
        if centred or normal:
            return self.reference.hermitian_parts(normal, centred)
        return self.reference

    def start(
        self, objective: Diagonal, ranks: Ranks, given: Any, generator: torch.Generator
    ) -> Start:
        rank, adaptive = max(ranks.values()), self.request.options.shift == "auto"
        return Start(given) if given else diagonal_start(objective, rank, adaptive, generator)

    def present(self, objective: Diagonal, state: State, report: Report) -> CPFit:
        request, reference, data = self.request, self.reference, self.reference.data
        joint, hermitian = request.joint, reference.structure == "hermitian"
        diagonals = reference.diagonals(state.factors)
        strength = squares(diagonals).sum(1)
        strength = request.communicator.sum(strength) if joint else strength
        strength = request.communicator.broadcast(strength)
        residual = data.energy - to_host(strength).sum(1)
        if data.cancels(residual):
            by_axis = reference.by_axis(state.factors)
            by_axis |= {3: by_axis[3].conj()} if hermitian else {}
            residual = data.squared_error_of_terms(by_axis, diagonals)
        if self.unweighted is not None:
            diagonals = replace(reference, data=self.unweighted).diagonals(state.factors)
        powers = [0] if hermitian else [len(tie) for tie in request.groups]
        diagonals, factors = sorted_components(
            diagonals, state.factors, strength, powers, not joint
        )
        factors = request.per_mode(factors)
        if hermitian:
            factors[1] = factors[1].conj().resolve_conj()
            if self.structure != "normal":
                diagonals = diagonals.real.to(diagonals.dtype)
        weights = (self.unweighted or data).unscaled(diagonals)
        fit = CPFit(
            weights=weights.reshape(*request.batch, *[-1][:joint], weights.shape[-1]),
            structure=self.structure,
            **request.fields(data, factors, residual, report),
        )
        fit._diagnose = Diagnoser(objective, state.factors, state.now, request.batch)
        return fit


def fit_diagonal(request: Request, rank: Any, max_error: float | None, structure: str) -> CPFit:
    shape, joint, start = request.source.shape, request.joint, None
    smallest = min(request.modes, key=shape.__getitem__)
    with request.communicator.propagate_errors():
        if max_error is not None:
            check_max_error(max_error, request.source.dtype, rank, request.options.init)
        elif rank is None and not joint:
            raise InputError("rank", "is missing", "give it, or max_error to have it chosen")
        else:
            rank = shape[smallest] if rank is None else rank
            rank = check_rank(rank, smallest - joint, shape[joint:])
            start = request.given_start([rank] * len(request.groups))
    request.communicator.require_equal("rank and structure", (rank, max_error, structure))
    data, unweighted = request.read({})
    assert not data.has_gaps
    # Slabs of one tensor cannot be compared with their mirror images, so none is assumed.
    kind = structure if joint or data.tensor.is_whole else "general"
    (unweighted or data).check_structure(kind, joint)
    # To a real matrix, the transpose and the conjugate transpose are the same.
    real_matrices = joint and len(shape) == 3 and not data.dtype.is_complex
    if structure == "normal" or (structure == "symmetric" and real_matrices):
        kind = "hermitian"
    reference = Diagonal(data, request.axes, range(len(request.groups)), kind)
    fitter = DiagonalFitter(request, reference, structure, unweighted)
    if max_error is None:
        return fitter.at(rank, start)
    return _fit_within(fitter, max_error, shape[smallest])


def _fit_within(fitter: DiagonalFitter, max_error: float, largest: int) -> CPFit:
    """Double the rank until the target is met, then bisect. If it never is, the largest rank."""
    fits: dict[int, CPFit] = {}
    too_low, enough = 0, largest + 1
    while enough - too_low > 1:
        rank = (too_low + enough) // 2 if enough <= largest else min(largest, max(1, 2 * too_low))
        fit = fits[rank] = fitter.at(rank)
        if fit.report.reason is StopReason.CALLBACK:
            return replace(min(fits.values(), key=lambda x: x.relative_error), report=fit.report)
        too_low, enough = (too_low, rank) if fit.worst_error <= max_error else (rank, enough)
    if enough > largest:
        warn(
            f"max_error={max_error} is not met: all {largest} orthogonal terms leave an error of "
            f"{fit.worst_error:.3g}; a Tucker fit can reach any error",
            ConvergenceWarning,
        )
    return fits[min(enough, largest)]
