"""Compressed networks beside tensorly-torch's Tucker layers: accuracy, conversion and inference.

PYTHONPATH=examples python benchmarks/compression.py [--only digits crepe convert forward]
"""

import bisect
import copy
import math
import statistics
from collections.abc import Iterator, Mapping, Sequence

import pitch
import tltorch
import torch
from compress_digits import FINE_TUNING_LR, network, train
from digits import Digits, accuracy, load_digits
from harness import options, race, table
from tensorly.tucker_tensor import validate_tucker_rank
from torch import nn

import torch_polar as tp

WIDTHS = (32, 64, 128, 192, 192)
SEEDS = (0, 1, 2)
Ranks = Mapping[str, Sequence[int]]


def size(model: nn.Module) -> int:
    return sum(parameter.numel() for parameter in model.parameters())


def peer_layer(conv: nn.Module, rank: Sequence[int]) -> nn.Module:
    device = conv.weight.device
    return tltorch.FactorizedConv.from_conv(
        conv, list(rank), implementation="factorized", factorization="tucker", device=device
    )


def peer_model(dense: nn.Module, ranks: Ranks) -> nn.Module:
    model = copy.deepcopy(dense)
    for name, rank in ranks.items():
        model.set_submodule(name, peer_layer(model.get_submodule(name), rank))
    return model.eval()


def peer_ranks(dense: nn.Module, parameters: int) -> Ranks:
    """tensorly's ranks for one share of every convolution, giving at least so many parameters.

    As its users would, this leaves tiny layers dense, and 3×3 kernels at full spatial rank.
    """
    shapes = {
        name: tuple(layer.weight.shape)
        for name, layer in dense.named_modules()
        if isinstance(layer, nn.Conv1d | nn.Conv2d) and layer.weight.numel() > 1000
    }

    def ranks(share: float) -> Ranks:
        return {
            name: validate_tucker_rank(shape, share, fixed_modes=[2, 3] if shape[3:] else None)
            for name, shape in shapes.items()
        }

    def total(share: float) -> int:
        return size(dense) + sum(
            math.prod(rank) - math.prod(shape) + sum(map(math.prod, zip(rank, shape, strict=True)))
            for rank, shape in zip(ranks(share).values(), shapes.values(), strict=True)
        )

    shares = [step / 10_000 for step in range(50, 10_000)]
    return ranks(shares[bisect.bisect_left(shares, parameters, key=total)])


def digit_rows(device: torch.device) -> Iterator[tuple[object, ...]]:
    training, test = (Digits(*(part.to(device) for part in split)) for split in load_digits())
    networks = []
    for seed in SEEDS:
        torch.manual_seed(seed)
        networks.append(train(network(WIDTHS).to(device), training, epochs=5))
    dense_score = statistics.mean(100 * accuracy(dense, test) for dense in networks)
    yield "1×", "dense", f"{size(networks[0]):,}", f"{dense_score:.2f}", ""
    for ratio in (8, 16, 32):
        results: dict[str, list[tuple[int, float, float]]] = {}
        for seed, dense in zip(SEEDS, networks, strict=True):
            ours, report = tp.compress(
                dense, ratio=ratio, calibration=training.images[:512].split(128)
            )
            ranks = {name: x.rank for name, x in report.layers.items() if len(x.rank or ()) == 4}
            for name, model in {
                "torch_polar, calibrated": ours,
                "tensorly-torch": peer_model(dense, peer_ranks(dense, size(ours))),
                "tensorly-torch at our ranks": peer_model(dense, ranks),
            }.items():
                torch.manual_seed(seed)
                before = 100 * accuracy(model, test)
                after = 100 * accuracy(train(model, training, 2, FINE_TUNING_LR), test)
                results.setdefault(name, []).append((size(model), before, after))
        for name, runs in results.items():
            count, before, after = map(statistics.fmean, zip(*runs, strict=True))
            yield f"{ratio}×", name, f"{count:,.0f}", f"{before:.2f}", f"{after:.2f}"


def crepe_rows(device: torch.device) -> Iterator[tuple[object, ...]]:
    dense = pitch.pretrained().to(device)
    frames, cents = (part.to(device) for part in pitch.tones(400, seed=0))
    calibration = pitch.tones(128, seed=2)[0].split(32)

    def row(ratio: int, name: str, model: nn.Module) -> tuple[object, ...]:
        return f"{ratio}×", name, f"{size(model):,}", f"{pitch.accuracy(model, frames, cents):.2f}"

    yield row(1, "dense", dense)
    for ratio in (4, 8):
        ours, _ = tp.compress(dense, ratio=ratio, calibration=calibration)
        yield row(ratio, "torch_polar, calibrated", ours)
        yield row(ratio, "torch_polar, weights only", tp.compress(dense, ratio=ratio)[0])
        yield row(ratio, "tensorly-torch", peer_model(dense, peer_ranks(dense, size(ours))))


def conversion_rows(device: torch.device) -> Iterator[tuple[object, ...]]:
    torch.manual_seed(0)
    layers = {"random 256→256 3×3": (nn.Conv2d(256, 256, 3), (64, 64, 3, 3))}
    layers["CREPE conv5, 128→256 ×64"] = pitch.pretrained().conv5, (64, 64, 32)
    for name, (conv, rank) in layers.items():
        yield name, rank, *conversion_figures(conv.to(device), rank)


def conversion_figures(conv: nn.Module, rank: Sequence[int]) -> tuple[str, ...]:
    layer = tp.nn.TuckerConv1d if isinstance(conv, nn.Conv1d) else tp.nn.TuckerConv2d
    calls = {"ours": lambda: layer.from_dense(conv, rank), "peer": lambda: peer_layer(conv, rank)}
    times = race(calls, rounds=11)
    weights = calls["ours"]().weight, calls["peer"]().weight.to_tensor()
    errors = (f"{(weight - conv.weight).norm() / conv.weight.norm():.4f}" for weight in weights)
    speedup = f"{times['peer'] / times['ours']:.1f}×"
    return *(f"{1e3 * time:.0f}" for time in times.values()), speedup, *errors


@torch.no_grad()
def forward_rows(device: torch.device) -> Iterator[tuple[object, ...]]:
    torch.manual_seed(0)
    dense = nn.Conv2d(256, 256, 3, padding=1, device=device)
    ours = tp.nn.TuckerConv2d.from_dense(dense, (64, 64))
    layers = {
        "dense": dense,
        "torch_polar": ours,
        "torch_polar, to_plain": tp.nn.to_plain(ours),
        "tensorly-torch": peer_layer(dense, (64, 64, 3, 3)),
    }
    x = torch.randn(16, 256, 14, 14, device=device)
    times = race({name: lambda layer=layer: layer(x) for name, layer in layers.items()}, rounds=31)
    for name, time in times.items():
        yield name, f"{1e3 * time:.2f}", f"{times['dense'] / time:.1f}×"


SECTIONS = {
    "digits": (
        "Test accuracy on digits (%), mean of three seeds",
        ("ratio", "method", "parameters", "no fine-tuning", "after two epochs"),
        digit_rows,
    ),
    "crepe": (
        "CREPE: frames within 50 cents (%), no fine-tuning",
        ("ratio", "method", "parameters", "accuracy"),
        crepe_rows,
    ),
    "convert": (
        "Converting one convolution",
        ("layer", "rank", "ours (ms)", "from_conv (ms)", "speed-up", "our error", "its error"),
        conversion_rows,
    ),
    "forward": (
        "Inference of a 256→256 3×3 convolution at ranks (64, 64) on 16×256×14×14",
        ("layer", "ms", "speed-up"),
        forward_rows,
    ),
}

if __name__ == "__main__":
    args = options(__doc__, list(SECTIONS))
    for section in args.sections:
        title, header, rows = SECTIONS[section]
        table(title, header, rows(args.device))
