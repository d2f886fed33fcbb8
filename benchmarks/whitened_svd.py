"""The baseline for language models: each matrix cut by an SVD after whitening by its inputs.

This is the first stage of SVD-LLM (Wang, Zheng, Wan and Zhang, 2024). Every matrix of the blocks
keeps the same share of its parameters, and the table stays dense.
"""

import copy
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D


@torch.no_grad()
def whitened_svd(dense: Any, ratio: float, batches: Iterable[Tensor]) -> nn.Module:
    model = copy.deepcopy(dense)
    layers = {
        name: layer
        for name, layer in model.named_modules()
        if isinstance(layer, nn.Linear | Conv1D) and layer is not model.get_output_embeddings()
    }
    grams: dict[nn.Module, Tensor] = {}
    last: list[Any] = [None, None]  # queries, keys and values have one input

    def see(layer: nn.Module, inputs: tuple[Tensor]) -> None:
        if inputs[0] is not last[0]:
            rows = inputs[0].flatten(0, -2)
            last[:] = inputs[0], rows.mT @ rows
        grams[layer] = grams.get(layer, 0) + last[1]

    for layer in layers.values():
        layer.register_forward_pre_hook(see)
    for batch in batches:
        model.base_model(batch, use_cache=False)
    removed = (1 - 1 / ratio) * sum(parameter.numel() for parameter in model.parameters())
    share = 1 - removed / sum(layer.weight.numel() for layer in layers.values())
    for name, layer in layers.items():
        weight = layer.weight.mT if isinstance(layer, Conv1D) else layer.weight
        model.set_submodule(name, truncated(weight, layer.bias, grams.pop(layer), share))
    return model


def truncated(weight: Tensor, bias: Tensor | None, gram: Tensor, share: float) -> nn.Sequential:
    """U Uᵀ W, where U holds the leading left singular vectors of W L, and L Lᵀ is ``gram``."""
    rows, columns = weight.shape
    rank = int(share * rows * columns / (rows + columns))
    gram = gram.double()
    root = torch.linalg.cholesky(gram + 1e-5 * gram.diagonal().mean() * torch.eye(columns).to(gram))
    left = torch.linalg.svd(weight @ root.to(weight), full_matrices=False).U[:, :rank]
    down, up = nn.Linear(columns, rank, bias=False), nn.Linear(rank, rows, bias=False)
    down.weight, up.weight = nn.Parameter(left.mT @ weight), nn.Parameter(left.contiguous())
    up.bias = bias
    return nn.Sequential(down, up)
