"""Refitting a matrix by ridge regression, so that it makes up for what was lost before it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..calibration import squared_norm
from ._record import Record
from ._whitening import damped, diagonal_of, gram_of


class Regression(NamedTuple):
    """The result of :func:`refit`.

    Attributes:
        root: L for the features' damped moments L Lᴴ.
        error: What is left, relative to the outputs.
    """

    matrix: Tensor
    bias: Tensor | None
    root: Tensor
    error: float


def refit(record: Record, features: Tensor, outputs: Tensor, prior: Tensor) -> Regression:
    """The matrices near ``prior`` that best map each group's rows to its outputs."""
    total, biased = squared_norm(outputs), record.dense.bias is not None
    means = [rows.mean(1, keepdim=True) for rows in (features, outputs)]
    if biased:
        features, outputs = features - means[0], outputs - means[1]
    gram, residual = gram_of(features), outputs - features @ prior.mT
    moments = residual.mT @ features.conj()
    root = torch.linalg.cholesky(damped(gram, features.shape[1], record.spread.novelty)).to(gram)
    scale = float(diagonal_of(gram).mean()) or math.inf
    change = torch.cholesky_solve(moments.mH / scale, root).mH
    gained = float(((2 * moments - change @ gram) * change.conj()).real.double().sum())
    matrix = prior + change
    bias = (means[1] - means[0] @ matrix.mT).flatten() if biased else None
    return Regression(
        matrix, bias, root, math.sqrt(max(squared_norm(residual) - gained, 0) / (total or 1))
    )
