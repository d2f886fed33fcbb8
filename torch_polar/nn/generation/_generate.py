"""Calibration that a language model writes itself."""

import itertools
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..compression import evaluating
from ._prompts import read_prompts
from ._rows import (
    Batch,
    Row,
    longest_row,
    padded,
    padded_batches,
    rows_at_once,
    tokens_by_row,
    unpadded_rows,
)

_PLAIN = {"num_beams": 1, "num_return_sequences": 1, "return_dict_in_generate": True}
_GREEDY = _PLAIN | {"do_sample": False}
# The model's own distribution, whatever its generation config prefers.
_SAMPLED = _PLAIN | {
    "do_sample": True,
    "temperature": 1.0,
    "top_k": 0,
    "top_p": 1.0,
    "repetition_penalty": 1.0,
}
_FEWEST_ROWS, _FEWEST_TOKENS = 16, 8
_SOURCE_TOKENS = 32  # of an input that is made up for an encoder


def generate_calibration(
    model: nn.Module, *, tokens: int, prompts: Any = None, seed: int | None = None
) -> list[Batch]:
    """Have a generative transformers model write batches for :func:`compress` or :func:`distill`.

    A causal model samples rows of up to 256 tokens, from random first tokens or from the prompts.
    An encoder-decoder is given each prompt, and its decoder is given what it writes in reply: its
    best reply at first, and sampled ones once the prompts have run out. Without prompts, its
    encoder reads text that the model wrote, which is a poor stand-in for real inputs.

    Args:
        model: A model that has ``generate``. It is not changed.
        tokens: About how many tokens the batches hold in all, prompts included.
        prompts: Rows of token ids, or the batches that a tokenizer or a processor returns. Strings
            are read by the tokenizer in the folder that the model came from.
        seed: Makes the result repeatable, and leaves torch's random state alone.

    Returns:
        Dictionaries of keyword arguments, on the model's device.

    Example:
        >>> import torch_polar as tp
        >>> from transformers import GPT2Config, GPT2LMHeadModel
        >>> model = GPT2LMHeadModel(GPT2Config(n_embd=8, n_head=2, n_layer=1))
        >>> batches = tp.nn.generate_calibration(model, tokens=128)
        >>> sum(batch["input_ids"].numel() for batch in batches)
        128
    """
    if not isinstance(tokens, numbers.Integral) or isinstance(tokens, bool) or tokens < 1:
        raise ValueError(f"tokens must be a positive integer, got {tokens!r}")
    if not (hasattr(model, "can_generate") and model.can_generate()):
        raise TypeError(
            f"a {type(model).__name__} cannot generate, so it cannot write its own calibration; "
            "pass real inputs to compress instead"
        )
    writer: Any = model
    given = None if prompts is None else read_prompts(writer, prompts)
    if given is None and writer.main_input_name != "input_ids":
        raise ValueError(
            f"a {type(model).__name__} writes in reply to {writer.main_input_name}; "
            "pass batches of those as prompts"
        )
    devices = sorted({p.device.index for p in model.parameters() if p.is_cuda})
    with evaluating(model), torch.random.fork_rng(devices, enabled=seed is not None):
        if seed is not None:
            torch.default_generator.manual_seed(seed)
            for index in devices:
                torch.cuda.default_generators[index].manual_seed(seed)
        if writer.config.is_encoder_decoder:
            return _replies(writer, given, int(tokens))
        if given is None:
            return list(padded_batches(writer, _free_rows(writer, int(tokens))))
        rows = [row for batch in given for row in unpadded_rows(batch)]
        return list(padded_batches(writer, _continued_rows(writer, rows, int(tokens))))


def greedy_output(model: Any, batch: Mapping[str, Any], most: int) -> Tensor:
    """The model's best tokens, after the prompt if it is causal, or the start token if not."""
    return _generate(model, batch, most, _GREEDY)


def with_own_output(model: Any, batch: Mapping[str, Any], sampled: bool = False) -> Batch:
    """An encoder-decoder's batch, with what the model writes in reply as its decoder's input."""
    batch = {k: v for k, v in batch.items() if k != "labels" and not k.startswith("decoder_")}
    most = longest_row(model) - 4  # Whisper starts with four tokens
    if "input_ids" in batch:
        most = min(most, 2 * batch["input_ids"].shape[1] + _FEWEST_TOKENS)
    ids = _generate(model, batch, max(most, 1), _SAMPLED if sampled else _GREEDY)[:, :-1]
    ends = _is_end(model, ids)
    ends[:, 0] = False  # BART starts with its end token
    return batch | {
        "decoder_input_ids": ids,
        "decoder_attention_mask": (ends.cumsum(1) == 0).long(),
    }


def _generate(
    model: Any, batch: Mapping[str, Any], most: int, options: Mapping[str, Any]
) -> Tensor:
    inputs = {key: value for key, value in batch.items() if key != "use_cache"}
    if "input_ids" in inputs:
        inputs.setdefault("attention_mask", torch.ones_like(inputs["input_ids"]))
    return model.generate(**inputs, max_new_tokens=most, **options).sequences


def _is_end(model: Any, ids: Tensor) -> Tensor:
    ends = model.generation_config.eos_token_id
    return torch.isin(ids, torch.tensor([] if ends is None else ends, device=ids.device))


def _random_tokens(model: Any, *shape: int) -> Tensor:
    return torch.randint(model.config.get_text_config().vocab_size, shape, device="cpu")


def _free_rows(model: Any, tokens: int) -> Iterator[Row]:
    """Rows of one length, each from a random token. They go on past the end of a text."""
    length = min(longest_row(model), max(_FEWEST_TOKENS, tokens // _FEWEST_ROWS))
    starts = _random_tokens(model, max(1, round(tokens / length)), 2)
    # Only a tokenizer knows whether texts begin with the start token, so every other row does.
    start = model.generation_config.bos_token_id
    marked = start is not None and start < model.config.get_text_config().vocab_size
    if marked:
        starts[::2, 0] = start
    for group in (starts[::2], starts[1::2, 1:]) if marked else (starts[:, 1:],):
        for ids in group.split(rows_at_once(model)) if len(group) else ():
            batch, most = {"input_ids": ids.to(model.device)}, length - ids.shape[1]
            yield from _generate(model, batch, most, _SAMPLED | {"eos_token_id": None}).tolist()


def _continued_rows(model: Any, prompts: Sequence[Row], tokens: int) -> Iterator[Row]:
    """Each prompt in turn, with what the model goes on to write until its end token."""
    length = min(longest_row(model), max(_FEWEST_TOKENS, tokens // len(prompts), tokens // 64))
    positions = getattr(model.config.get_text_config(), "max_position_embeddings", None) or 0
    turns = itertools.cycle(prompts)
    while tokens > 0:
        rows = list(itertools.islice(turns, min(rows_at_once(model), -(-tokens // length))))
        most = max(_FEWEST_TOKENS, length // 2, length - max(map(len, rows)))
        if positions > 4:  # the end of a long prompt is what the model answers
            most = min(most, positions // 2)
            rows = [row[most + 2 - positions :] for row in rows]
        batch = padded(model, rows, "left")
        written = _generate(model, batch, most, _SAMPLED)[:, batch["input_ids"].shape[1] :]
        ends = _is_end(model, written).long()
        for row, new, kept in zip(rows, written, ends.cumsum(1) - ends == 0, strict=True):
            if tokens > 0:
                yield row + new[kept].tolist()
                tokens -= len(row) + int(kept.sum())


def _replies(model: Any, prompts: Sequence[Batch] | None, tokens: int) -> list[Batch]:
    if prompts is None:
        rows = min(rows_at_once(model), max(1, tokens // (8 * _SOURCE_TOKENS)))
        turns = ((_made_up_source(model, rows), False) for _ in itertools.count())
    else:
        turns = ((batch, n >= len(prompts)) for n, batch in enumerate(itertools.cycle(prompts)))
    batches = []
    while tokens > 0:
        batch = with_own_output(model, *next(turns))
        counts = tokens_by_row(batch)
        kept = int((counts.cumsum(0) - counts < tokens).sum())
        batches.append({k: x[:kept] if isinstance(x, Tensor) else x for k, x in batch.items()})
        tokens -= int(counts.sum())
    return batches


def _made_up_source(model: Any, rows: int) -> Batch:
    """What an encoder-decoder makes of random tokens, which is nearer to text than they are."""
    length = min(_SOURCE_TOKENS, longest_row(model))
    noise = {"input_ids": _random_tokens(model, rows, length).to(model.device)}
    written = _generate(model, noise, length, _SAMPLED)[:, 1:]
    ends = _is_end(model, written).long()
    return {"input_ids": written, "attention_mask": (ends.cumsum(1) - ends == 0).long()}
