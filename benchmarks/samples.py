"""Real text and photographs for the pretrained models, from Python and scikit-image.

Each comes in three parts: calibration, other samples like it, and samples unlike it.
"""

import importlib.resources
import math
import sysconfig
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any, NamedTuple

import torch
from PIL import Image
from torch import Tensor

ROW = 256
CALIBRATION_PHOTOGRAPHS = ("astronaut.png", "chelsea.png", "coffee.png", "rocket.jpg", "ihc.png")
OTHER_PHOTOGRAPHS = (
    ("skimage.data", "motorcycle_left.png"),
    ("skimage.data", "camera.png"),
    ("skimage.data", "coins.png"),
    ("sklearn.datasets.images", "china.jpg"),
    ("sklearn.datasets.images", "flower.jpg"),
    ("matplotlib", "mpl-data/sample_data/grace_hopper.jpg"),
)


class Samples(NamedTuple):
    calibration: Tensor
    like: Tensor
    unlike: Tensor

    def to(self, device: torch.device, share: float) -> "Samples":
        """That share of each part, on a device."""
        return Samples(*(part[: math.ceil(share * len(part))].to(device) for part in self))

    @property
    def tests(self) -> Tensor:
        return torch.cat([self.like, self.unlike])

    def parts(self, scores: Tensor) -> list[Tensor]:
        """The scores of ``tests``, as those of the like samples and those of the unlike ones."""
        return list(scores.split([len(self.like), len(self.unlike)]))


def text(tokenizer: Any) -> Samples:
    """Rows of 256 tokens: 32 and 16 others of Python's reference manual, and 12 of its licence."""

    def rows(text: str) -> Tensor:
        tokens = torch.tensor(tokenizer(text, verbose=False).input_ids)
        return tokens[: len(tokens) // ROW * ROW].view(-1, ROW)

    # Several topics repeat one another's paragraphs.
    paragraphs = dict.fromkeys(part for topic in topics.values() for part in topic.split("\n\n"))
    manual = rows("\n\n".join(paragraphs))
    manual = manual[torch.randperm(len(manual), generator=torch.Generator().manual_seed(0))]
    licence = Path(sysconfig.get_path("stdlib"), "LICENSE.txt").read_text(encoding="utf-8")
    return Samples(manual[:32], manual[32:48], rows(licence)[:12])


def photographs(mean: Any, deviation: Any) -> Samples:
    """Random crops: 64 and 100 others of five photographs, and 96 of six other photographs."""
    generator = torch.Generator().manual_seed(0)

    def crop(package: str, name: str) -> Tensor:
        with importlib.resources.files(package).joinpath(name).open("rb") as file:
            image = Image.open(file).convert("RGB")
        share, across, down = torch.rand(3, generator=generator).tolist()
        side = (0.5 + share / 2) * min(image.size)
        left, top = across * (image.width - side), down * (image.height - side)
        part = image.resize((224, 224), Image.BILINEAR, (left, top, left + side, top + side))
        pixels = torch.frombuffer(bytearray(part.tobytes()), dtype=torch.uint8).view(224, 224, 3)
        return ((pixels / 255 - torch.tensor(mean)) / torch.tensor(deviation)).permute(2, 0, 1)

    def crops(files: Any, count: int) -> Tensor:
        return torch.stack([crop(*files[index % len(files)]) for index in range(count)])

    seen = [("skimage.data", name) for name in CALIBRATION_PHOTOGRAPHS]
    return Samples(crops(seen, 64), crops(seen, 100), crops(OTHER_PHOTOGRAPHS, 96))
