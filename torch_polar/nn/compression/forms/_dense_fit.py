"""Fitting a layer that a narrowing touches, to the inputs that it has left."""

import copy
from collections.abc import Callable
from typing import Any

from torch import Tensor

from ...layers import variant_of, widened
from ..calibration import as_function, sample_rows
from ._factored import Fit
from ._narrow import Cuts
from ._record import Record
from ._regression import refit

_MOST_FEATURES = 16384


def fit_narrowed(name: str, module: Any, record: Record, cuts: Cuts) -> Fit:
    """A narrowed copy of ``module``. It is refitted if the record has inputs."""
    dense, error = record.dense, 0.0
    tensors = {
        key: cuts.narrowed(name, key, cuts.turned(name, key, x.detach()))
        for key, x in dense.named_parameters()
    }
    prior = widened(tensors["weight"])
    if record.inputs and prior[0].numel() <= _MOST_FEATURES:
        rows, columns = _kept(name, dense, cuts)
        width = max(prior[0].numel(), len(dense.weight))
        inputs = [x.index_select(1 - prior.dim(), columns) for x in record.inputs]
        features = sample_rows(dense, inputs, width, patches=True)
        outputs = sample_rows(dense, record.outputs, width)[0]
        outputs = cuts.turned(name, "weight", outputs.mT, axes=[0]).mT[None, :, rows]
        matrix, bias, _, error = refit(record, features, outputs, prior.flatten(1)[None])
        tensors |= {"weight": matrix.view(prior.shape)} | ({} if bias is None else {"bias": bias})
    layer = copy.deepcopy(module)
    cuts.resize_module(name, layer, tensors)
    return Fit(layer, error, "outputs")


def at_full_width(name: str, dense: Any, layer: Any, cuts: Cuts) -> Callable[[Tensor], Tensor]:
    """The narrowed ``layer`` as a function of the old shapes, which the tapes have built in."""
    standard = copy.copy(dense)
    weight = layer.weight.mT if variant_of(dense).transposed else layer.weight
    standard._parameters = {"weight": weight, "bias": getattr(layer, "bias", None)}
    function, axis = as_function(standard), 1 - weight.dim()
    rows, columns = _kept(name, dense, cuts)

    def call(x: Tensor) -> Tensor:
        y = function(x if len(columns) == x.shape[axis] else x.index_select(axis, columns))
        if len(rows) == len(dense.weight):
            return y
        shape = list(y.shape)
        shape[axis] = len(dense.weight)
        return y.new_zeros(shape).index_copy_(axis, rows, y)

    return call


def _kept(name: str, dense: Any, cuts: Cuts) -> list[Tensor]:
    return [cuts.kept(name, "weight", axis, dense.weight).nonzero()[:, 0] for axis in (0, 1)]
