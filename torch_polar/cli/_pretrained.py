"""Compressing a transformers model, from its folder or its name to a new folder."""

import shutil
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
import transformers

from .._atomic import writing_folder
from ..nn import CompressionReport, CompressionWarning, compress
from ..nn.files import is_ordinary, open_pretrained
from ._batches import Batch, Samples, image_samples, predicts_text, text_samples
from ._corpus import Corpus
from ._options import CompressOptions, Forms
from ._processes import usable_device
from ._terminal import shows_progress

_PROCESSOR_FILES = ("preprocessor_config.json", "processor_config.json")
_MEASURED = 0.25  # of the calibration's amount, to measure the result on


def compress_pretrained(
    options: CompressOptions,
) -> tuple[CompressionReport, dict[str, Any], list[tuple[str, object]]]:
    """Write the folder. Returns the report, and what else there is to tell as JSON and as rows."""
    device = usable_device(options.device)
    corpora = [
        Corpus.read(path, options.encoding) if path else None
        for path in (options.calibration, options.validation)
    ]
    with _quiet_transformers():
        model: Any = open_pretrained(options.source).to(device)
        tokenizer = _tokenizer(options.source)
        processor_files = _processor_files(options.source)
        calibration, validation = (
            _samples(model, tokenizer, corpus, options, validating) if corpus else None
            for corpus, validating in zip(corpora, (False, True), strict=True)
        )
        small, report = _compress(model, options, calibration, validation)
        texts = {
            "perplexity": calibration.held_out if calibration else [],
            "validation_perplexity": validation.batches
            if validation and predicts_text(model)
            else [],
        }
        perplexities = {
            name: [_perplexity(x, batches) for x in (model, small)]
            for name, batches in texts.items()
            if batches
        }
        with writing_folder(options.output, options.force) as folder:
            small.save_pretrained(folder)
            for file in processor_files:
                shutil.copyfile(file, folder / Path(file).name)
            if tokenizer is not None:
                tokenizer.save_pretrained(folder)

    opener = "from_pretrained" if is_ordinary(small) else "tp.load_pretrained"
    record: dict[str, Any] = {"model": options.source, "open_with": opener}
    rows: list[tuple[str, object]] = [("model", f"{options.source} ({type(model).__name__})")]
    for name, samples in (("calibration", calibration), ("validation", validation)):
        record[name] = samples and samples.amount
        rows += [(name, samples.amount)] if samples else []
    for name in texts:
        before, after = perplexities.get(name, (None, None))
        record |= {f"{name}_before": before, f"{name}_after": after}
        if name in perplexities:
            rows.append((name.replace("_", " "), f"{before:.2f} before, {after:.2f} after"))
    return report, record, [*rows, ("open with", opener)]


def _compress(
    model: Any, options: CompressOptions, calibration: Samples | None, validation: Samples | None
) -> tuple[Any, CompressionReport]:
    with warnings.catch_warnings():
        if not options.as_json:  # the printed report has them
            warnings.simplefilter("ignore", CompressionWarning)
        return compress(
            model,
            ratio=options.ratio,
            speedup=options.speedup,
            max_error=options.max_error,
            forms=(options.forms or Forms.AUTO).value,
            calibration=calibration.batches if calibration else None,
            validation=validation.batches if validation else None,
            include=options.include,
            exclude=options.exclude,
            progress=shows_progress(),
        )


def _samples(
    model: Any, tokenizer: Any, corpus: Corpus, options: CompressOptions, validating: bool
) -> Samples:
    share, takes = _MEASURED if validating else 1, model.main_input_name
    if takes == "pixel_values" and corpus.images:
        crops = max(1, round(share * options.crops))
        return image_samples(model, _image_processor(options.source), corpus, crops)
    if takes == "input_ids" and corpus.text:
        if tokenizer is None:
            raise ValueError(
                f"{options.source} has no tokenizer that can be opened; save it there with "
                "tokenizer.save_pretrained"
            )
        spare = _MEASURED if predicts_text(model) and not validating else 0
        return text_samples(model, tokenizer, corpus, round(share * options.tokens), spare)
    remedies = {"input_ids": "give a text file", "pixel_values": "give a folder of images"}
    raise ValueError(
        f"{corpus.path} holds {'text' if corpus.text else 'images'}, and {type(model).__name__} "
        f"takes {takes}; {remedies.get(takes, 'pass its batches to tp.compress in Python')}"
    )


@torch.no_grad()
def _perplexity(model: Any, batches: Sequence[Batch]) -> float:
    losses = []
    for batch in batches:
        for ids in batch["input_ids"]:  # one row's logits are large enough
            logits = model(**batch | {"input_ids": ids[None]}, return_dict=True).logits[0, :-1]
            losses.append(torch.nn.functional.cross_entropy(logits.float(), ids[1:]))
    return float(torch.stack(losses).double().mean().exp())


def _tokenizer(source: str) -> Any:
    try:
        tokenizer = transformers.AutoTokenizer.from_pretrained(source, trust_remote_code=False)
    except Exception:  # a vision model has none, and each kind of tokenizer fails in its own way
        return None
    # With no files to read, transformers makes one that has only the special tokens.
    return tokenizer if len(tokenizer) > len(set(tokenizer.all_special_ids)) + 1 else None


def _image_processor(source: str) -> Any:
    try:
        return transformers.AutoImageProcessor.from_pretrained(source, trust_remote_code=False)
    except Exception as error:
        cause = " ".join(str(error).split()).partition(". ")[0][:200]
        raise ValueError(
            f"{source} has no image processor that can be opened ({cause}); save it there with "
            "processor.save_pretrained"
        ) from None


def _processor_files(source: str) -> list[str]:
    """They are copied as they are, since opening some processors needs further packages."""
    found = []
    for name in _PROCESSOR_FILES:
        with suppress(OSError):
            found.append(transformers.utils.cached_file(source, name))
    return [file for file in found if file]


@contextmanager
def _quiet_transformers() -> Iterator[None]:
    """Its advice is about calls that the user did not make. Downloads keep their bars."""
    logging = transformers.logging
    verbosity, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    if not shows_progress():
        logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if bars:
            logging.enable_progress_bar()
