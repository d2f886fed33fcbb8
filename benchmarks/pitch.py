"""The CREPE pitch network (Kim, Salamon, Li and Bello, 2018), and tones to test it on.

The weights are those that the torchcrepe package ships: ``pip install --no-deps torchcrepe``.
"""

import importlib.util
import math
from pathlib import Path

import torch
from torch import Tensor, nn

SAMPLE_RATE, FRAME, BINS = 16_000, 1024, 360
LOWEST_CENTS, CENTS_PER_BIN = 1997.3794, 20  # cents are counted from 10 Hz


class Crepe(nn.Module):
    """Six convolutions and a linear layer, from a frame of sound to a logit per pitch bin."""

    def __init__(self) -> None:
        super().__init__()
        widths = (1, 1024, 128, 128, 128, 256, 512)
        for i in range(1, len(widths)):
            kernel, stride = (512, 4) if i == 1 else (64, 1)
            self.add_module(f"conv{i}", nn.Conv1d(widths[i - 1], widths[i], kernel, stride))
            self.add_module(f"conv{i}_BN", nn.BatchNorm1d(widths[i], eps=1e-3))
        self.classifier = nn.Linear(4 * widths[-1], BINS)

    def forward(self, frames: Tensor) -> Tensor:
        x = frames[:, None]
        for i in range(1, 7):
            x = nn.functional.pad(x, (254, 254) if i == 1 else (31, 32))
            x = self.get_submodule(f"conv{i}")(x).relu()
            x = nn.functional.max_pool1d(self.get_submodule(f"conv{i}_BN")(x), 2)
        return self.classifier(x.mT.flatten(1))


def pretrained() -> Crepe:
    # Importing torchcrepe would need its audio dependencies; only its folder is wanted.
    package = importlib.util.find_spec("torchcrepe")
    if package is None or package.origin is None:
        raise SystemExit("the CREPE weights are missing; run pip install --no-deps torchcrepe")
    file = Path(package.origin).parent / "assets" / "full.pth"
    state = torch.load(file, map_location="cpu", weights_only=True)
    model = Crepe()
    model.load_state_dict({k: v.squeeze(-1) if v.dim() == 4 else v for k, v in state.items()})
    return model.eval()


def tones(count: int, seed: int) -> tuple[Tensor, Tensor]:
    """Frames of ten harmonics of 55 to 1,760 Hz in white noise at 0 to 30 dB, and their cents."""
    generator = torch.Generator().manual_seed(seed)

    def uniform(*shape: int) -> Tensor:
        return torch.rand(count, *shape, generator=generator, dtype=torch.float64)

    pitch = 55 * 2 ** (5 * uniform(1, 1))
    harmonics = torch.arange(1, 11)[:, None]
    amplitudes = (0.2 + uniform(10, 1)) / harmonics ** (2 * uniform(1, 1))
    amplitudes *= pitch * harmonics < SAMPLE_RATE / 2
    turns = pitch * harmonics * torch.arange(FRAME) / SAMPLE_RATE + uniform(10, 1)
    frames = (amplitudes * torch.sin(2 * math.pi * turns)).sum(1)
    noise = torch.randn(count, FRAME, generator=generator, dtype=torch.float64)
    frames += noise * frames.std(1, keepdim=True) * 10 ** (-30 * uniform(1) / 20)
    frames = (frames - frames.mean(1, keepdim=True)) / frames.std(1, keepdim=True)
    return frames.float(), 1200 * torch.log2(pitch.flatten() / 10).float()


@torch.no_grad()
def accuracy(model: nn.Module, frames: Tensor, cents: Tensor) -> float:
    """The percentage of frames whose strongest bin is within 50 cents of the pitch."""
    bins = torch.cat([model(batch).argmax(1) for batch in frames.split(50)])
    return 100 * ((LOWEST_CENTS + CENTS_PER_BIN * bins - cents).abs() <= 50).float().mean().item()
