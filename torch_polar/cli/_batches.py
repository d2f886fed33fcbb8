"""Text or images as the batches that a transformers model takes."""

import inspect
import itertools
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ._corpus import Corpus, spread

Batch = dict[str, Any]

_ROW_TOKENS, _BATCH_ROWS, _BATCH_CROPS = 256, 4, 8
_FEWEST_TOKENS, _FEWEST_ROWS = 16, 10
_MOST_CHARACTERS = 24  # for each token wanted; the rest of a long text is not tokenised
_EXCERPTS = 64
_CAPTION_TOKENS = 24


@dataclass(frozen=True)
class Samples:
    """Batches, how much they hold in words, and other rows of the same text that were set aside."""

    batches: list[Batch]
    amount: str
    held_out: list[Batch]


def predicts_text(model: Any) -> bool:
    """Whether the model is a causal language model, which has a perplexity."""
    causal = model.can_generate() and not model.config.is_encoder_decoder
    return causal and model.main_input_name == "input_ids"


def text_samples(model: Any, tokenizer: Any, corpus: Corpus, tokens: int, spare: float) -> Samples:
    """Rows from all over the text, and a share ``spare`` as many from its end."""
    text, most = corpus.text, _MOST_CHARACTERS * max(tokens, _EXCERPTS * _ROW_TOKENS // 2)
    if len(text) > most:
        starts = spread(range(len(text) - most // _EXCERPTS), _EXCERPTS)
        text = "\n".join(text[start : start + most // _EXCERPTS] for start in starts)
    ids = tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]
    if len(ids) < _FEWEST_TOKENS:
        raise ValueError(f"{corpus.path} has only {len(ids)} tokens; give a few pages of text")
    before, after = _special_tokens(tokenizer)
    longest = _longest_row(model, tokenizer) - len(before) - len(after)
    length = min(longest, max(4, min(len(ids), tokens) // _FEWEST_ROWS))
    rows = [before + ids[i : i + length] + after for i in range(0, len(ids) - length + 1, length)]
    wanted = max(1, tokens // len(rows[0]))
    kept = len(rows) - (max(1, round(len(rows) * spare / (1 + spare))) if spare else 0)
    used, held_out = spread(rows[:kept], wanted), spread(rows[kept:], max(1, int(wanted * spare)))
    amount = f"{sum(map(len, used)):,} tokens"
    return Samples(_text_batches(model, used), amount, _text_batches(model, held_out))


def image_samples(model: Any, processor: Any, corpus: Corpus, count: int) -> Samples:
    grey = getattr(model.config, "num_channels", 3) == 1
    crops, batches = corpus.crops(count, "L" if grey else "RGB"), []
    while images := list(itertools.islice(crops, _BATCH_CROPS)):
        pixels = processor(images=images, return_tensors="pt")["pixel_values"]
        batch = {"pixel_values": pixels.to(model.device, model.dtype)}
        if model.can_generate():  # the decoder reads what it would write
            written = model.generate(**batch, max_new_tokens=_CAPTION_TOKENS, do_sample=False)
            batch["decoder_input_ids" if model.config.is_encoder_decoder else "input_ids"] = written
        batches.append(batch | _without_cache(model))
    amount = f"{count} crops of {min(count, len(corpus.images))} images"
    return Samples(batches, amount, [])


def _text_batches(model: Any, rows: list[list[int]]) -> list[Batch]:
    batches = []
    for start in range(0, len(rows), _BATCH_ROWS):
        ids = torch.tensor(rows[start : start + _BATCH_ROWS], device=model.device)
        batch = {"input_ids": ids} | _without_cache(model)
        if model.config.is_encoder_decoder:
            batch["decoder_input_ids"] = _shifted(model, ids)
        batches.append(batch)
    return batches


def _shifted(model: Any, ids: Tensor) -> Tensor:
    """The decoder's input if it were to write the encoder's text again."""
    config = getattr(model, "generation_config", None)
    starts = (getattr(x, "decoder_start_token_id", None) for x in (model.config, config))
    start = next((token for token in starts if token is not None), model.config.pad_token_id or 0)
    return torch.cat([torch.full_like(ids[:, :1], start), ids[:, :-1]], 1)


def _without_cache(model: Any) -> Batch:
    return (
        {"use_cache": False} if "use_cache" in inspect.signature(model.forward).parameters else {}
    )


def _special_tokens(tokenizer: Any) -> tuple[list[int], list[int]]:
    """What the tokenizer puts before a text, and after it."""
    bare, full = (tokenizer("a", add_special_tokens=x)["input_ids"] for x in (False, True))
    start = next((i for i in range(len(full)) if full[i : i + len(bare)] == bare), None)
    return ([], []) if start is None else (full[:start], full[start + len(bare) :])


def _longest_row(model: Any, tokenizer: Any) -> int:
    positions = getattr(model.config.get_text_config(), "max_position_embeddings", None) or 0
    # Some models count their positions from 2, and some say -1 for no limit.
    return min(
        _ROW_TOKENS, tokenizer.model_max_length, positions - 2 if positions > 4 else _ROW_TOKENS
    )
