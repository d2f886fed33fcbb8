"""Distillation, int8 and ONNX Runtime on DistilBERT, and the compress command on t5-small.

python benchmarks/deployment.py --sst2 FOLDER --text FILE --work FOLDER [--only SECTION ...]

``--sst2`` holds sst2-train.tsv and sst2-dev.tsv, with a sentence, a tab and a label on each line.
``--text`` is English prose, such as WikiText-2's validation set. ``--work`` keeps the models, so
that ``speed`` can be run by itself on a quiet machine.
"""

import argparse
import functools
import itertools
import random
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import harness
import onnx
import onnxruntime
import tasks
import torch
import transformers
from onnxruntime.quantization import quantize_dynamic

import torch_polar as tp
from torch_polar.cli import main as command

CLASSIFIER = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
TRANSLATOR = "google-t5/t5-small"
LANGUAGES = ("German", "French", "Romanian")
RATIO, CALIBRATION_SENTENCES, BATCH, TEST_PROMPTS = 6, 1536, 32, 96
Batch = dict[str, torch.Tensor]


def tokenised(file: Path, count: int | None = None) -> list[tuple[Batch, torch.Tensor]]:
    """Batches of sentences of like lengths, with their labels."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(CLASSIFIER)
    sentences, labels = tasks.labelled_sentences(file)
    order = tasks.spread(range(len(sentences)), count or len(sentences))
    order = sorted(order, key=lambda index: len(tokenizer(sentences[index]).input_ids))
    batches = tasks.sentence_batches(tokenizer, [sentences[index] for index in order], BATCH)
    return list(zip(batches, labels[order].split(BATCH), strict=True))


def dense_classifier() -> Any:
    return transformers.AutoModelForSequenceClassification.from_pretrained(CLASSIFIER)


def compress(args: argparse.Namespace) -> None:
    batches = [x for x, _ in tokenised(args.sst2 / "sst2-train.tsv", CALIBRATION_SENTENCES)]
    start = time.process_time()
    small, report = tp.compress(
        dense_classifier(), ratio=RATIO, forms="auto", multiple_of=16, calibration=batches
    )
    print(report, f"{time.process_time() - start:.0f} s of CPU time", sep="\n", flush=True)
    small.save_pretrained(args.work / "compressed")


def distill(args: argparse.Namespace) -> None:
    batches = [x for x, _ in tokenised(args.sst2 / "sst2-train.tsv")]
    small, start = tp.load_pretrained(args.work / "compressed"), time.process_time()
    small, report = tp.distill(small, dense_classifier(), batches, epochs=args.epochs)
    print(report, f"{time.process_time() - start:.0f} s of CPU time", sep="\n", flush=True)
    small.save_pretrained(args.work / "distilled")


def export(args: argparse.Namespace) -> None:
    """As docs/deployment.md does it."""
    batch = tokenised(args.sst2 / "sst2-dev.tsv")[0][0]
    free = dict.fromkeys(batch, dict.fromkeys((0, 1), torch.export.Dim.DYNAMIC))
    small = tp.nn.to_plain(tp.load_pretrained(args.work / "distilled"))
    for name, model in (("dense", dense_classifier()), ("distilled", small)):
        path = args.work / f"{name}.onnx"
        torch.onnx.export(model, kwargs=batch, dynamic_shapes=free, verbose=False).save(path)
        graph = onnx.load(path)
        del graph.graph.value_info[:]
        quantize_dynamic(graph, args.work / f"{name}-int8.onnx", per_channel=True)


def stages(work: Path) -> Iterator[tuple[str, int, Callable[[Batch], torch.Tensor]]]:
    """The name of each stage, the bytes of its weights, and its logits as a function."""

    def in_torch(model: Any) -> tuple[int, Callable[[Batch], torch.Tensor]]:
        size = sum(parameter.nbytes for parameter in model.parameters())
        return size, torch.no_grad()(lambda batch: model(**batch).logits)

    def in_onnx(name: str) -> tuple[int, Callable[[Batch], torch.Tensor]]:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = torch.get_num_threads()
        session = onnxruntime.InferenceSession(work / name, options)
        return (work / name).stat().st_size, lambda batch: torch.from_numpy(
            session.run(None, {key: x.numpy() for key, x in batch.items()})[0]
        )

    yield "Dense, torch", *in_torch(dense_classifier())
    yield "Dense, ONNX Runtime", *in_onnx("dense.onnx")
    yield "Dense, int8 alone", *in_onnx("dense-int8.onnx")
    yield "Compressed, torch", *in_torch(tp.load_pretrained(work / "compressed"))
    yield "Distilled, torch", *in_torch(tp.load_pretrained(work / "distilled"))
    yield "Distilled, ONNX Runtime", *in_onnx("distilled.onnx")
    yield "Distilled, int8", *in_onnx("distilled-int8.onnx")


def accuracy(args: argparse.Namespace) -> None:
    test = tokenised(args.sst2 / "sst2-dev.tsv")
    labels = torch.cat([y for _, y in test])

    def rows() -> Iterator[tuple[str, ...]]:
        dense = None
        for name, size, logits in stages(args.work):
            found = torch.cat([logits(x).argmax(1) for x, _ in test])
            dense = found if dense is None else dense
            shares = (f"{(found == y).float().mean():.1%}" for y in (labels, dense))
            yield name, f"{size / 1e6:.1f}", *shares

    harness.table("DistilBERT on SST-2", ["Stage", "MB", "Accuracy", "Agreement"], rows())


def speed(args: argparse.Namespace) -> None:
    test = tokenised(args.sst2 / "sst2-dev.tsv")
    batch = test[len(test) // 2][0]
    inputs = [batch, {key: x[:1] for key, x in batch.items()}]
    models = list(stages(args.work))
    times = [
        harness.race({name: functools.partial(run, x) for name, _, run in models}, 3, pause=0.1)
        for x in inputs
    ]
    rows = (
        (name, *(f"{1e3 * t[name]:.1f} ({t[models[0][0]] / t[name]:.1f}×)" for t in times))
        for name, _, _ in models
    )
    title = (
        f"DistilBERT's speed: milliseconds for sentences of {batch['input_ids'].shape[1]} tokens"
    )
    harness.table(title, ["Stage", "32 sentences", "One"], rows)


@torch.no_grad()
def translation(args: argparse.Namespace) -> None:
    """How often the compressed model picks the next token of the dense one's own translations."""
    sentences = re.findall(r"(?<=\. )[A-Z][^.\n=@]{30,160}\.", args.text.read_text("utf-8"))
    turns = itertools.cycle(LANGUAGES)
    prompts = [f"translate English to {next(turns)}: {sentence}" for sentence in sentences]
    # The test's sentences are from other articles, at the end of the text.
    split = len(prompts) * 4 // 5
    test = random.Random(0).sample(prompts[split:], TEST_PROMPTS)
    (args.work / "prompts.txt").write_text("\n".join(prompts[:split]), "utf-8")
    line = ["compress", TRANSLATOR, "--ratio", "1.25", "--force", "-o", str(args.work / "t5")]
    start = time.process_time()
    if command([*line, "--calibration", str(args.work / "prompts.txt"), *args.flags.split()]):
        raise SystemExit("the command failed")
    spent = time.process_time() - start

    dense = transformers.AutoModelForSeq2SeqLM.from_pretrained(TRANSLATOR)
    small = tp.load_pretrained(args.work / "t5")
    tokenizer = transformers.AutoTokenizer.from_pretrained(args.work / "t5")
    agreeing = total = 0
    for first in range(0, len(test), 32):
        inputs = tokenizer(sorted(test, key=len)[first:][:32], padding=True, return_tensors="pt")
        written = dense.generate(**inputs, max_new_tokens=96, do_sample=False, num_beams=1)
        found = small(**inputs, decoder_input_ids=written[:, :-1]).logits.argmax(-1)
        seen = written[:, 1:] != tokenizer.pad_token_id
        agreeing += int((found == written[:, 1:])[seen].sum())
        total += int(seen.sum())
    row = (args.flags or "defaults", f"{agreeing / total:.1%} of {total:,}", f"{spent:.0f}")
    harness.table("t5-small at 1.25×", ["Flags", "Next tokens that agree", "CPU seconds"], [row])


def main() -> None:
    sections = {f.__name__: f for f in (compress, distill, export, accuracy, speed, translation)}
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--sst2", type=Path)
    parser.add_argument("--text", type=Path)
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--epochs", type=int, default=1)
    parser.add_argument("--flags", default="", help="further flags for the compress command")
    args = harness.options(__doc__, list(sections), parser)
    for name in args.sections:
        if getattr(args, needed := "text" if name == "translation" else "sst2") is None:
            raise SystemExit(f"{name} needs --{needed}")
    args.work.mkdir(exist_ok=True)
    for name in args.sections:
        sections[name](args)


if __name__ == "__main__":
    main()
