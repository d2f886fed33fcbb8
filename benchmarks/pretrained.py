"""Pretrained networks under ``forms="auto"``, judged by the measures of their own tasks.

python benchmarks/pretrained.py [--photographs DIR] [--text DIR] [--speech DIR]
    [--only resnet smollm2 whisper scaling] [--no-peers] [--share S]

A section whose data is not given is left out. docs/benchmarks.md says what the folders hold.
"""

import concurrent.futures
import copy
import math
import multiprocessing
import resource
import statistics
import time
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import tasks
import torch
import transformers
from harness import options, race, table
from torch import nn
from whitened_svd import whitened_svd

import torch_polar as tp


def size(model: nn.Module) -> int:
    return sum(parameter.numel() for parameter in model.parameters())


def timed(call: Callable[[], Any], args: Namespace) -> tuple[Any, float]:
    """On the CPU it counts processor time, which other work on the machine changes little."""
    clock = time.process_time if args.device.type == "cpu" else time.perf_counter
    start, result = clock(), call()
    if args.device.type == "cuda":
        torch.cuda.synchronize()
    return result, clock() - start


def peak_memory() -> str:
    """That of this process so far. Each section has a process of its own."""
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB"


def speed(dense: nn.Module, small: nn.Module, call: Callable[[Any], object]) -> str:
    times = race({"dense": lambda: call(dense), "small": lambda: call(small)}, rounds=7)
    return f"{times['dense'] / times['small']:.2f}×"


def auto(dense: nn.Module, ratio: float, batches: Any, **more: Any) -> nn.Module:
    return tp.compress(dense, ratio=ratio, forms="auto", calibration=batches, **more)[0]


def torch_pruning(dense: Any, ratio: float, batches: Any) -> nn.Module:
    """Its default: the same share of each group's channels, by the magnitude of their weights.

    The batch norms' statistics are then estimated again on the calibration, as it does no fit.
    """
    import torch_pruning as peer

    model, batches = copy.deepcopy(dense), iter(batches)
    example = next(batches).to(dense.device)
    with torch.enable_grad():
        peer.pruner.BasePruner(
            model,
            example[:1],
            importance=peer.importance.GroupMagnitudeImportance(p=2),
            pruning_ratio=1 - ratio**-0.52,  # the classifier loses only its inputs
            ignored_layers=[model.classifier[-1]],
            output_transform=lambda output: output.logits,
        ).step()
    for norm in (x for x in model.modules() if isinstance(x, nn.BatchNorm2d)):
        norm.reset_running_stats()
        norm.train().momentum = None
    for batch in (example, *batches):
        model(batch.to(dense.device))
    return model.eval()


def resnet_rows(args: Namespace) -> Iterator[tuple[object, ...]]:
    dense = transformers.AutoModelForImageClassification.from_pretrained("microsoft/resnet-50")
    dense = dense.to(args.device)
    seen, unseen = (sorted((args.photographs / x).iterdir()) for x in ("calibration", "test"))
    seen = tasks.spread(seen, math.ceil(512 * args.share))
    images = next(tasks.photographs(unseen, 8)).to(args.device)
    before, took = timed(lambda: tasks.top_1(dense, unseen), args)
    unit = took * len(seen) / len(unseen)
    yield "dense", "1", f"{before:.1%}", "", "", "", f"1 ({unit:.0f} s)", ""
    peers = {"activation-aware SVD": whitened_svd, "Torch-Pruning": torch_pruning}
    for name, method in ({"torch_polar": auto} | (peers if args.peers else {})).items():
        small, took = timed(lambda m=method: m(dense, 2, tasks.photographs(seen)), args)
        peak, after = peak_memory() if method is auto else "", tasks.top_1(small, unseen)
        speeds = (speed(dense, small, lambda model, n=n: model(images[:n])) for n in (1, 8))
        ratio, lost = f"{size(dense) / size(small):.2f}", f"{100 * (before - after):.1f}"
        yield name, ratio, f"{after:.1%}", lost, *speeds, f"{took / unit:.1f}", peak


def smollm2_rows(args: Namespace) -> Iterator[tuple[object, ...]]:
    """Half of the calibration is from Wikipedia, and the model writes the other half."""
    name = "HuggingFaceTB/SmolLM2-135M-Instruct"
    dense = transformers.AutoModelForCausalLM.from_pretrained(name).to(args.device)
    tokenizer, half = transformers.AutoTokenizer.from_pretrained(name), math.ceil(64 * args.share)
    text = (args.text / "wikitext2-valid.txt").read_text(encoding="utf-8")
    written = tp.nn.generate_calibration(dense, tokens=half * tasks.ROW, seed=0)
    batches = [
        *tasks.token_rows(tokenizer, text, half).split(8),
        *(x["input_ids"] for x in written),
    ]
    tests = [tasks.token_rows(tokenizer, x, 8) for x in tasks.kinds_of_text(args.text).values()]
    before, took = timed(lambda: [tasks.perplexity(dense, rows) for rows in tests], args)
    unit, prompt = took * 2 * half / sum(map(len, tests)), tests[0][:1].to(args.device)
    yield "dense", "1", *(f"{x:.1f}" for x in before), "", "", f"1 ({unit:.0f} s)", ""
    peers = {"activation-aware SVD": whitened_svd} if args.peers else {}
    for label, method in ({"torch_polar": auto} | peers).items():
        small, took = timed(lambda m=method: m(dense, 1.25, batches), args)
        peak = peak_memory() if method is auto else ""
        factors = [tasks.perplexity(small, x) / old for x, old in zip(tests, before, strict=True)]
        yield (
            label,
            f"{size(dense) / size(small):.2f}",
            *(f"{x:.2f}×" for x in (*factors, statistics.mean(factors))),
            speed(dense, small, lambda model: model(prompt)),
            f"{took / unit:.1f}",
            peak,
        )


def whisper_rows(args: Namespace) -> Iterator[tuple[object, ...]]:
    """The decoder is calibrated on the model's own transcripts."""
    name = "openai/whisper-tiny"
    dense = transformers.WhisperForConditionalGeneration.from_pretrained(name).to(args.device)
    processor = transformers.WhisperProcessor.from_pretrained(name)
    seen, unseen = (sorted((args.speech / x).glob("*.wav")) for x in ("calibration", "test"))
    said = [file.with_suffix(".txt").read_text(encoding="utf-8") for file in unseen]

    def features(files: list[Path]) -> Any:
        sounds, rate = [*map(tasks.sound, files)], tasks.SAMPLE_RATE
        return processor(sounds, sampling_rate=rate, return_tensors="pt").input_features

    def transcribe(model: Any, x: Any) -> Any:
        settings = {"language": "en", "max_new_tokens": 64, "return_dict_in_generate": True}
        return model.generate(x.to(args.device), **settings).sequences

    def row(label: str, model: nn.Module) -> tuple[object, ...]:
        tokens = [ids for x in features(unseen).split(8) for ids in transcribe(model, x)]
        heard = processor.batch_decode(tokens, skip_special_tokens=True)
        return (
            label,
            f"{size(dense) / size(model):.2f}",
            f"{tasks.word_error_rate(heard, said):.2f}",
        )

    batches = []
    for x in features(seen).split(8):
        tokens = transcribe(dense, x)
        mask = (tokens != dense.generation_config.eos_token_id).long()
        batches.append(
            {"input_features": x, "decoder_input_ids": tokens, "decoder_attention_mask": mask}
        )
    yield row("dense", dense)
    yield row("torch_polar", auto(dense, 1.25, batches))
    if args.peers:
        spared = auto(dense, 1.25, batches, exclude="model.decoder.layers")
        yield row("with the decoder's blocks excluded", spared)


def scaling_rows(args: Namespace) -> Iterator[tuple[object, ...]]:
    """A random Llama. The larger calibration comes second, since a process's peak only rises."""
    torch.manual_seed(0)
    sizes = {"hidden_size": 256, "intermediate_size": 704, "vocab_size": 2048}
    config = transformers.LlamaConfig(num_hidden_layers=2, num_attention_heads=4, **sizes)
    dense = transformers.LlamaForCausalLM(config).eval().to(args.device)
    for count in (math.ceil(8 * args.share), 10 * math.ceil(8 * args.share)):
        batches = torch.randint(2048, (8 * count, tasks.ROW), device=args.device).split(8)
        unit = timed(lambda data=batches: [dense(x).logits.shape for x in data], args)[1]
        took = timed(lambda data=batches: auto(dense, 1.25, data), args)[1]
        yield f"{8 * count * tasks.ROW:,}", f"{took:.0f}", f"{took / unit:.1f}", peak_memory()


KINDS = ("Wikipedia", "reviews", "manual", "code", "licence")
SECTIONS = {
    "resnet": (
        "ResNet-50 at half its size",
        (
            "method",
            "ratio",
            "top-1",
            "points lost",
            "speed, one image",
            "speed, eight",
            "passes",
            "peak memory",
        ),
        resnet_rows,
        "photographs",
    ),
    "smollm2": (
        "SmolLM2-135M-Instruct: perplexity, and then that over the dense model's",
        ("method", "ratio", *KINDS, "mean", "speed", "passes", "peak memory"),
        smollm2_rows,
        "text",
    ),
    "whisper": (
        "Whisper tiny at 1.25×",
        ("model", "ratio", "word error rate"),
        whisper_rows,
        "speech",
    ),
    "scaling": (
        "A small random Llama with ten times the calibration",
        ("tokens", "seconds", "passes", "peak memory"),
        scaling_rows,
        None,
    ),
}


def run(section: str, args: Namespace) -> None:
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    warnings.simplefilter("ignore", tp.nn.CompressionWarning)
    title, header, rows, _ = SECTIONS[section]
    with torch.no_grad():
        table(title, header, rows(args))


if __name__ == "__main__":
    flags = ArgumentParser(add_help=False)
    for kind in ("photographs", "text", "speech"):
        flags.add_argument(f"--{kind}", type=Path, metavar="DIR")
    flags.add_argument("--no-peers", action="store_false", dest="peers")
    flags.add_argument("--share", type=float, default=1, help="of the calibration, for a trial")
    args = options(__doc__, list(SECTIONS), flags)
    for section in args.sections:
        title, _, _, data = SECTIONS[section]
        if data is not None and getattr(args, data) is None:
            print(f"\n{title} is left out; it needs --{data}")
            continue
        spawn = multiprocessing.get_context("spawn")
        with concurrent.futures.ProcessPoolExecutor(1, spawn) as pool:
            pool.submit(run, section, args).result()
