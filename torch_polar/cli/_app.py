"""The commands and their arguments. Each imports its implementation only when it runs."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from .. import __version__
from ._options import CompressOptions, DType, FitOptions, Forms, Missing, Model, Sample
from ._parse import parse_modes, parse_rank, parse_size

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="rich",
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _examples(*commands: str) -> str:
    return "[bold]Examples[/bold]\n\n" + "\n".join(f"torch-polar {line}" for line in commands)


def _panel(title: str) -> Any:
    def option(text: str, *flags: str, **settings: Any) -> Any:
        return Option(*flags, help=text, rich_help_panel=title, **settings)

    return option


_data, _model, _solver, _output = map(_panel, ("Data", "Model", "Solver", "Output"))
_Force = Annotated[bool, _output("Replace files that exist.", "--force")]
_Json = Annotated[bool, _output("Print one JSON object in place of the summary.", "--json")]


@app.callback(
    invoke_without_command=True,
    epilog=_examples("fit --sample indian-pines --rank 30,30,10", "info scan.mat", "fit --help"),
)
def _root(
    context: typer.Context,
    version: Annotated[bool, Option("--version", help="Show the version and exit.")] = False,
) -> None:
    """Fit low-rank models with orthonormal factors to tensors, and compress networks."""
    if version:
        print(f"torch-polar {__version__}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        typer.echo(context.get_help())


@app.command(
    epilog=_examples(
        "fit --sample indian-pines --rank 30,30,10 --plot fit.png",
        "fit scan.mat --key X --max-error 0.02 -o fit.mat",
        "fit huge.h5 --rank 50 --memory 2GB -o fit.npz",
        "fit gaps.npy --missing nan --rank 4 --json",
        "fit moments.npy --model orthogonal-cp --symmetric --rank 3",
        "fit day1.npy day2.npy day3.npy --rank 8,8",
    )
)
def fit(
    inputs: Annotated[
        list[Path] | None,
        Argument(
            help="A .npy, .npz, .pt, .pth, .ckpt, .safetensors, .mat or HDF5 file. Several are "
            "fitted jointly, with shared factors.",
            metavar="INPUT",
        ),
    ] = None,
    sample: Annotated[Sample | None, _data("Fit a data set that ships with tensorly.")] = None,
    key: Annotated[
        list[str] | None, _data("The array's name. Repeat it for a joint fit.", metavar="NAME")
    ] = None,
    mask: Annotated[
        Path | None, _data("An array that is 1 where observed, 0 where missing.", metavar="FILE")
    ] = None,
    mask_key: Annotated[
        str | None, _data("The mask's name, in --mask or else in INPUT.", metavar="NAME")
    ] = None,
    missing: Annotated[
        Missing | None, _data("Treat these entries as missing.", case_sensitive=False)
    ] = None,
    model: Annotated[Model | None, _model("Default: tucker, or that of --init.")] = None,
    rank: Annotated[
        str | None, _model("30, 30,30,10, 30x30x10, or a share such as 10%.", metavar="RANKS")
    ] = None,
    max_error: Annotated[
        float | None,
        _model("Choose ranks for this relative error. Default, with no --rank: 0.05.", metavar="E"),
    ] = None,
    modes: Annotated[
        str | None, _model("Compress only these modes, counted from 0.", metavar="LIST")
    ] = None,
    symmetric: Annotated[bool, _model("One factor for all modes (CP).", "--symmetric")] = False,
    hermitian: Annotated[
        bool, _model("A factor and its conjugate (joint CP).", "--hermitian")
    ] = False,
    dtype: Annotated[
        DType | None,
        _solver("float32, float64, complex64 or complex128. Default: by the data.", metavar="TYPE"),
    ] = None,
    device: Annotated[str, _solver("Where to compute, such as cuda:0.", metavar="NAME")] = "cpu",
    memory: Annotated[
        str | None, _solver("Stream a larger tensor within this, such as 2GB.", metavar="SIZE")
    ] = None,
    seed: Annotated[int, _solver("Seeds the start.", metavar="N")] = 0,
    starts: Annotated[int, _solver("Keep the best of this many starts.", metavar="N")] = 1,
    max_iter: Annotated[int | None, _solver("The most sweeps to run.", metavar="N")] = None,
    tol: Annotated[float | None, _solver("Stop at this relative progress.", metavar="T")] = None,
    init: Annotated[Path | None, _solver("Resume from a saved fit.", metavar="FIT")] = None,
    output: Annotated[
        Path | None, _output("Save the fit as .npz or .mat.", "-o", "--output", metavar="FIT")
    ] = None,
    plot: Annotated[
        Path | None, _output("Draw the fit on one .png, .svg or .pdf sheet.", metavar="IMAGE")
    ] = None,
    force: _Force = False,
    as_json: _Json = False,
) -> int:
    """Fit a Tucker, orthogonal CP or rank-one model. Ctrl-C saves the fit so far."""
    if symmetric and hermitian:
        raise ValueError("give --symmetric or --hermitian, not both")
    options = FitOptions(
        inputs=inputs or [],
        sample=sample,
        keys=key or [],
        model=model,
        rank=None if rank is None else parse_rank(rank),
        max_error=max_error,
        modes=None if modes is None else parse_modes(modes),
        structure="symmetric" if symmetric else "hermitian" if hermitian else "general",
        mask=mask,
        mask_key=mask_key,
        missing=missing,
        dtype=dtype,
        device=device,
        memory=None if memory is None else parse_size(memory),
        seed=seed,
        starts=starts,
        max_iter=max_iter,
        tol=tol,
        init=init,
        output=output,
        plot=plot,
        force=force,
        as_json=as_json,
    )
    options.check_sources()
    from ._fit import run_fit

    return run_fit(options)


@app.command(epilog=_examples("reconstruct fit.npz -o denoised.npy"))
def reconstruct(
    source: Annotated[Path, Argument(help="A file saved by fit -o.", metavar="FIT")],
    output: Annotated[
        Path, _output("A file of any format that fit reads.", "-o", "--output", metavar="FILE")
    ],
    force: _Force = False,
    as_json: _Json = False,
) -> None:
    """Rebuild the tensor that a fit stands for."""
    from ._reconstruct import run_reconstruct

    run_reconstruct(source, output, force=force, as_json=as_json)


@app.command(
    epilog=_examples(
        "compress openai-community/gpt2 --ratio 1.25 --calibration text.txt -o small",
        "compress microsoft/resnet-50 --speedup 1.5 --calibration photos -o fast",
        "compress model.pt --ratio 4 -o small.safetensors",
        "compress last.ckpt --max-error 0.2 --exclude 'head*' -o small.safetensors",
    )
)
def compress(
    source: Annotated[
        str,
        Argument(
            help="A transformers folder, a Hugging Face name, or a checkpoint file (.pt, .pth, "
            ".ckpt, .bin, .pth.tar, .safetensors or a shard index).",
            metavar="MODEL",
        ),
    ],
    output: Annotated[
        Path,
        _output(
            "A folder, for tp.load_pretrained. For a checkpoint, a .safetensors file, for "
            "tp.load_model.",
            "-o",
            "--output",
            metavar="PATH",
        ),
    ],
    ratio: Annotated[float | None, _model("Parameters before / after.", metavar="R")] = None,
    speedup: Annotated[float | None, _model("Multiply-adds before / after.", metavar="S")] = None,
    max_error: Annotated[
        float | None, _model("The relative error allowed in each layer.", metavar="E")
    ] = None,
    forms: Annotated[
        Forms | None,
        _model("Default: auto, and for a checkpoint tucker.", case_sensitive=False),
    ] = None,
    include: Annotated[
        list[str] | None, _model("Compress only these layers. Repeatable.", metavar="PATTERN")
    ] = None,
    exclude: Annotated[
        list[str] | None, _model("Leave these layers dense. Repeatable.", metavar="PATTERN")
    ] = None,
    calibration: Annotated[
        Path | None, _data("Text, or a folder of images, to fit the model on.", metavar="PATH")
    ] = None,
    validation: Annotated[
        Path | None, _data("Other text or images, to measure the result on.", metavar="PATH")
    ] = None,
    tokens: Annotated[int, _data("How many tokens to calibrate on.", metavar="N", min=64)] = 8192,
    crops: Annotated[int, _data("How many image crops to calibrate on.", metavar="N", min=1)] = 64,
    encoding: Annotated[
        str | None, _data("The text's encoding. Default: detected.", metavar="NAME")
    ] = None,
    key: Annotated[
        str | None, _data("The dictionary that holds a checkpoint's weights.", metavar="NAME")
    ] = None,
    device: Annotated[str, _solver("Where to compute, such as cuda:0.", metavar="NAME")] = "cpu",
    force: _Force = False,
    as_json: _Json = False,
) -> None:
    """Compress a transformers model, or a checkpoint without its model's code."""
    options = CompressOptions(
        source=source,
        output=output,
        ratio=ratio,
        speedup=speedup,
        max_error=max_error,
        forms=forms,
        include=include,
        exclude=exclude,
        key=key,
        calibration=calibration,
        validation=validation,
        encoding=encoding,
        tokens=tokens,
        crops=crops,
        device=device,
        force=force,
        as_json=as_json,
    )
    options.check_goal()
    from ._compress import run_compress

    run_compress(options)


@app.command(epilog=_examples("info", "info scan.mat", "info fit.npz --json"))
def info(
    file: Annotated[
        Path | None, Argument(help="A tensor file, fit or compressed model.", metavar="FILE")
    ] = None,
    as_json: _Json = False,
) -> None:
    """Describe a file or, with none, this installation."""
    from ._info import run_info

    run_info(file, as_json=as_json)
