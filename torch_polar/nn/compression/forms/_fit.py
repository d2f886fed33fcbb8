"""Fitting one Tucker layer at given ranks, to a weight or to recorded outputs."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ...layers import (
    FactorizedLayer,
    Factors,
    TuckerLayout,
    factorized_type,
    multiply_modes,
    variant_of,
    widened,
)
from ..calibration import sample_rows
from ._factored import Fit
from ._record import Record, relative_error
from ._regression import refit
from ._whitening import Whitening

_MOST_FEATURES = 2048  # a regression costs the cube of this


def fit_layer(layout: TuckerLayout, record: Record) -> FactorizedLayer:
    """The layer that best maps a record's inputs to its outputs, or is nearest to its weight."""
    dense = record.dense
    stack = fitted_stack(dense, layout)
    factors, projections = _subspaces(stack, layout, record.whitening_for(layout))
    layer = build_layer(dense, layout, multiply_modes(stack, projections), factors)
    if not record.inputs or isinstance(dense, nn.Embedding):
        return layer

    # With the input factors fixed, the rest is a regression of reduced rank.
    inward = {mode: matrix for mode, matrix in projections.items() if mode >= layout.split}
    if math.prod(layout.ranks[layout.split :]) <= _MOST_FEATURES:
        layer = _refit_core(dense, layer, multiply_modes(stack, inward), record)
    elif math.prod(layout.ranks[: layout.split]) <= _MOST_FEATURES:
        layer = _refit_outputs(dense, layer, record)
    if layer.bias is not None:
        residuals = [
            widened(y) - layer(x) for x, y in zip(record.inputs, record.outputs, strict=True)
        ]
        layer.bias.add_(sample_rows(dense, residuals, 1).mean(1).flatten().to(layer.bias))
    return layer


def fitted_stack(dense: Any, layout: TuckerLayout) -> Tensor:
    """The weight as a stack, less an embedding's padding row, which is stored apart."""
    weight = widened(dense.weight)
    if getattr(dense, "padding_idx", None) is not None:
        weight = weight.clone()
        weight[dense.padding_idx] = 0
    return layout.stack(weight)


def measured(layer: FactorizedLayer, record: Record) -> Fit:
    """A new layer with its error on the original inputs, or that of its weight without any."""
    if record.originals:
        return Fit(layer, relative_error((layer(x), y) for x, y in record.originals), "outputs")
    weight = layer.weight.mT if variant_of(layer).transposed else layer.weight
    return Fit(layer, relative_error([(weight, record.dense.weight)]), "weight")


def _subspaces(
    stack: Tensor, layout: TuckerLayout, whitening: Whitening
) -> tuple[dict[int, Tensor], dict[int, Tensor]]:
    """The factors that fit a whitened stack best, and the maps from each mode to its core's."""
    factors, projections = {}, {}
    for mode, factor in layout.decompose(whitening.apply(stack))[1].items():
        factors[mode], projections[mode] = whitening.undo(mode, factor)
    return factors, projections


def build_layer(
    dense: Any, layout: TuckerLayout, core: Tensor, factors: Factors, tied: bool = False
) -> FactorizedLayer:
    cls = factorized_type(dense)
    assert cls is not None
    return cls._shell(dense, layout.rank, layout.shape, tied=tied)._fill(dense, core, factors)


def _refit_core(dense: Any, layer: Any, prior: Tensor, record: Record) -> FactorizedLayer:
    """Solve for the core and the output factors, from what the input factors let through."""
    layout, factors = layer._layout, _factors(layer)
    split, sizes, inputs = layout.split, list(layout.sizes), record.inputs
    inward = {mode - split + 1: factor.mT for mode, factor in factors.items() if mode >= split}
    if dense.weight.dim() > 2 and 1 in inward:  # narrow the channels before cutting patches
        down, sizes[1] = inward.pop(1).flatten(0, 1).to(layer.core), layout.ranks[1]
        inputs = [layer._mix(x, down, None) for x in inputs]
    width = layout.groups * max(math.prod(sizes[split:]), math.prod(sizes[:split]))
    rows = sample_rows(dense, inputs, width, patches=True).unflatten(2, sizes[split:])
    features = multiply_modes(rows, inward).flatten(2)
    wanted = sample_rows(dense, record.outputs, width)
    prior = prior.flatten(split + 1).flatten(1, split)
    core, outward = _regress(layer, record, features, wanted, prior)
    return build_layer(dense, layout, core, factors | outward)


def _refit_outputs(dense: Any, layer: FactorizedLayer, record: Record) -> FactorizedLayer:
    """Solve only for how the core's outputs are mixed, where its inputs are too many."""
    layout, factors = layer._layout, _factors(layer)
    split, width = layout.split, layout.weight_shape[0]
    outward = {mode: factor for mode, factor in factors.items() if mode < split}
    count = math.prod(layout.ranks[:split])
    core = widened(layer.core).reshape(layout.groups, count, -1)
    identity = torch.eye(count).to(core).expand(layout.groups, -1, -1)
    prior = multiply_modes(identity.unflatten(1, layout.ranks[:split]), outward).flatten(1, split)
    features = sample_rows(dense, [layer(x) for x in record.inputs], width) @ prior.conj()
    wanted = sample_rows(dense, record.outputs, width)
    mixing, outward = _regress(layer, record, features, wanted, prior)
    return build_layer(dense, layout, mixing @ core, factors | outward)


def _factors(layer: FactorizedLayer) -> dict[int, Tensor]:
    return {mode: widened(factor) for mode, factor in layer._stacked_factors().items()}


def _regress(
    layer: FactorizedLayer, record: Record, features: Tensor, wanted: Tensor, prior: Tensor
) -> tuple[Tensor, dict[int, Tensor]]:
    """The map near ``prior`` from features to outputs, as a core and output factors."""
    matrix, _, root, _ = refit(record, features, wanted, prior)
    layout, count = layer._layout, features.shape[2]
    sizes, ranks = layout.sizes[: layout.split], layout.ranks[: layout.split]
    whitened = matrix @ root
    outputs = replace(layout, shape=(*sizes, count), rank=(*ranks, count), groups=1)
    weights = Whitening.of_outputs(layout, record.sensitivity, record.spread.novelty)
    outward, projections = _subspaces(whitened.unflatten(1, sizes), outputs, weights)
    core = multiply_modes(matrix.unflatten(1, sizes), projections)
    return core.flatten(1, len(sizes)), outward
