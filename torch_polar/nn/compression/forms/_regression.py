"""Refitting a matrix by ridge regression, so that it makes up for what was lost before it."""

import math

import torch
from torch import Tensor

from .._knobs import K
from ._record import energy
from ._whitening import damped, diagonal_of, gram_of


def refit(
    features: Tensor, outputs: Tensor, prior: Tensor, bias: Tensor | None
) -> tuple[Tensor, Tensor | None, float]:
    """The matrices near ``prior`` that best map each group's rows to its outputs.

    Also gives the bias, and the relative error that is left.
    """
    total = energy(outputs)
    means = [rows.mean(1, keepdim=True) for rows in (features, outputs)]
    if bias is not None:
        features, outputs = features - means[0], outputs - means[1]
    gram = gram_of(features)
    residual = outputs - features @ prior.mT
    moments, missed = residual.mT @ features.conj(), energy(residual)
    scale = diagonal_of(gram).mean()
    matrix = prior
    if scale > 0:
        root = torch.linalg.cholesky(damped(gram, features.shape[1], K["fit_ridge"])).to(gram)
        change = torch.cholesky_solve(moments.mH / scale, root).mH
        missed -= float(((2 * moments - change @ gram) * change.conj()).real.double().sum())
        matrix = prior + change
    bias = None if bias is None else (means[1] - means[0] @ matrix.mT).flatten()
    return matrix, bias, math.sqrt(max(missed, 0) / total) if total else 0.0
