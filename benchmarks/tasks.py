"""The data and the measures of the pretrained models' tasks. Outside data is read from a path."""

import math
import re
import sysconfig
import wave
from collections.abc import Iterator, Sequence
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import torch
from PIL import Image
from torch import Tensor, nn

ROW = 256  # tokens
SIDE = 224  # pixels
SAMPLE_RATE = 16_000
_MEAN, _DEVIATION = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])


def spread(items: Any, count: int) -> Any:
    """So many of the items, at even steps."""
    return items[:: max(len(items) // max(count, 1), 1)][:count]


def photographs(files: Sequence[Path], size: int = 16) -> Iterator[Tensor]:
    """Batches of the central crops of photographs that are scaled to 256 on their short side."""

    def crop(file: Path) -> Tensor:
        image = Image.open(file).convert("RGB")
        if (scale := 256 / min(image.size)) != 1:
            image = image.resize([round(scale * n) for n in image.size], Image.BICUBIC)
        left, top = ((n - SIDE) // 2 for n in image.size)
        data = bytearray(image.crop((left, top, left + SIDE, top + SIDE)).tobytes())
        pixels = torch.frombuffer(data, dtype=torch.uint8).view(SIDE, SIDE, 3)
        return ((pixels / 255 - _MEAN) / _DEVIATION).permute(2, 0, 1)

    for start in range(0, len(files), size):
        yield torch.stack([crop(file) for file in files[start : start + size]]).contiguous()


def top_1(model: Any, files: Sequence[Path]) -> float:
    """The share of photographs whose best class is the number that their file is named by."""
    found = [model(x.to(model.device)).logits.argmax(1).cpu() for x in photographs(files)]
    wanted = torch.tensor([int(file.stem) for file in files])
    return float((torch.cat(found) == wanted).double().mean())


def token_rows(tokenizer: Any, text: str, count: int) -> Tensor:
    tokens = torch.tensor(tokenizer(text, verbose=False).input_ids)
    return spread(tokens[: len(tokens) // ROW * ROW].view(-1, ROW), count)


def labelled_sentences(file: Path) -> tuple[list[str], Tensor]:
    """From lines of a sentence, a tab and a number."""
    pairs = [line.split("\t") for line in file.read_text(encoding="utf-8").splitlines()]
    return [sentence for sentence, _ in pairs], torch.tensor([int(label) for _, label in pairs])


def kinds_of_text(folder: Path) -> dict[str, str]:
    """Two kinds from the folder, and three that come with Python."""
    library = Path(sysconfig.get_path("stdlib"))
    # Several topics of the manual repeat one another's paragraphs.
    paragraphs = dict.fromkeys(part for topic in topics.values() for part in topic.split("\n\n"))
    return {
        "Wikipedia": (folder / "wikitext2-test.txt").read_text(encoding="utf-8"),
        "reviews": "\n".join(labelled_sentences(folder / "sst2-dev.tsv")[0]),
        "manual": "\n\n".join(paragraphs),
        "code": (library / "argparse.py").read_text(encoding="utf-8"),
        "licence": (library / "LICENSE.txt").read_text(encoding="utf-8"),
    }


def perplexity(model: Any, rows: Tensor) -> float:
    losses = [
        nn.functional.cross_entropy(model(row[None]).logits[0, :-1].float(), row[1:])
        for row in rows.to(model.device)
    ]
    return math.exp(torch.stack(losses).mean())


def sentence_batches(tokenizer: Any, sentences: Sequence[str], size: int) -> list[Any]:
    parts = (sentences[start : start + size] for start in range(0, len(sentences), size))
    options = {"padding": True, "return_tensors": "pt", "return_token_type_ids": False}
    return [dict(tokenizer(list(part), **options)) for part in parts]


def sound(file: Path) -> Any:
    with wave.open(str(file)) as clip:
        if clip.getparams()[:3] != (1, 2, SAMPLE_RATE):
            raise SystemExit(f"{file} must be 16-bit mono sound at {SAMPLE_RATE} Hz")
        data = bytearray(clip.readframes(clip.getnframes()))
    return (torch.frombuffer(data, dtype=torch.int16) / 2**15).numpy()


def word_error_rate(found: Sequence[str], wanted: Sequence[str]) -> float:
    """The words to insert, delete or change, over the words that are wanted."""
    edits = total = 0
    for pair in zip(found, wanted, strict=True):
        heard, said = (re.findall(r"[\w']+", text.lower()) for text in pair)
        costs = list(range(len(said) + 1))
        for word in heard:
            above, costs = costs, [costs[0] + 1]
            for index, other in enumerate(said):
                costs.append(
                    min(above[index] + (word != other), above[index + 1] + 1, costs[-1] + 1)
                )
        edits, total = edits + costs[-1], total + len(said)
    return edits / total
