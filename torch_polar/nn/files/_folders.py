"""Folders of transformers models that only this package can open.

transformers gives random values to weights that it does not find, so such a folder stops it twice.
The config names a weights file that is no file name but a sentence, which ends up in the error.
For a caller who brings another config, the index lacks the ``"metadata"`` that ``from_pretrained``
needs. ``Trainer`` needs neither to resume: it follows the index to the weights.
"""

import contextlib
import copy
import errno
import json
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..._atomic import writing
from ..._compat import use_default_kernels
from ..._text import plain
from ...geometry import is_dtensor
from .._transformers import class_of, skeleton
from . import _format
from ._configs import departures
from ._contents import contents_of, rebuild
from ._format import FilePath

WEIGHTS = "compressed.safetensors"
_CONFIG, _GENERATION = "config.json", "generation_config.json"
_INDEX, _DENSE_WEIGHTS = "model.safetensors.index.json", "model.safetensors"
_DENSE_FILES = re.compile(r"model(-\d{5}-of-\d{5})?\.safetensors")
# wav2vec2 and its kin put this in place of masked frames in training, and checkpoints omit it.
_FOR_TRAINING = ("masked_spec_embed",)
_FIELD = "transformers_weights"
_NOTICE = "this model is compressed; import torch_polar as tp and call tp.load_pretrained(folder)"


def write_folder(model: Any, folder: FilePath, state: Mapping[str, Tensor] | None = None) -> None:
    """Save a transformers model, with ``state`` in place of its own if that is given."""
    config = copy.deepcopy(model.config)
    config.dtype, config.architectures = model.dtype, [class_of(model).__name__]
    built = skeleton(class_of(model), config)
    file = contents_of(model, departures(model, built))
    file.state |= _tied_as_in(model, state or {})
    _format.check_state(file.state)
    # A constructor's argument may leave out a part, such as a pooler, that the config builds.
    absent = [name for name, _ in built.named_children() if getattr(model, name, None) is None]
    index = {
        _format.KEY: {"notice": _NOTICE, "absent": absent},
        "weight_map": dict.fromkeys(file.state, WEIGHTS),
    }
    texts = {_INDEX: json.dumps(index, indent=2)}
    if model.can_generate():
        texts[_GENERATION] = model.generation_config.to_json_string()
    texts[_CONFIG] = json.dumps(json.loads(config.to_json_string()) | {_FIELD: _NOTICE}, indent=2)

    Path(folder).mkdir(parents=True, exist_ok=True)
    # Nothing takes its name until all is written, and the config, which decides, comes last.
    with contextlib.ExitStack() as stack:
        for name, text in reversed(texts.items()):
            stack.enter_context(writing(Path(folder, name), True)).write_text(text, "utf-8")
        _format.write(Path(folder, WEIGHTS), file, overwrite=True)
    for path in Path(folder).iterdir():
        if _DENSE_FILES.fullmatch(path.name):  # of the model that this one replaces
            path.unlink()


def _tied_as_in(model: nn.Module, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The state with one tensor for each shared parameter, which gathering shards repeats."""
    parameters = dict(model.named_parameters(remove_duplicate=False))
    first: dict[Tensor, Tensor] = {}
    tied = dict(state)
    for key, tensor in state.items():
        if key in parameters:
            earlier = first.setdefault(parameters[key], tensor)
            if earlier is not tensor and not is_dtensor(tensor) and torch.equal(earlier, tensor):
                tied[key] = earlier
    return tied


def read_folder(source: FilePath) -> nn.Module:
    """The model in a folder, compressed or not, or the ordinary one of a Hugging Face name."""
    try:
        import transformers
    except ImportError:
        raise ImportError(
            "opening a transformers model needs that package; run pip install transformers"
        ) from None
    folder = Path(source)
    if folder.is_dir() and not (folder / _CONFIG).is_file():
        raise FileNotFoundError(
            errno.ENOENT, f"no {_CONFIG}; name a folder that save_pretrained wrote", str(folder)
        )
    with _opening(source):
        config = transformers.AutoConfig.from_pretrained(source, trust_remote_code=False)
        use_default_kernels(config)
    marked = vars(config).pop(_FIELD) if getattr(config, _FIELD, None) == _NOTICE else None
    if marked and not folder.is_dir():
        raise ValueError(f"{source} is compressed; download it, and name its folder")
    cls = _architecture(transformers, config, source)
    with _opening(source):
        if marked or (_has_our_index(folder) and not (folder / _DENSE_WEIGHTS).exists()):
            return _compressed(transformers, cls, config, folder)
        model, info = cls.from_pretrained(
            source, config=config, trust_remote_code=False, output_loading_info=True
        )
    missing = sorted(info["missing_keys"])
    unused = [key for key in missing if key.rpartition(".")[2] in _FOR_TRAINING]
    if missing != unused:
        example = next(key for key in missing if key not in unused)
        raise ValueError(
            plain(
                f"{source} lacks {len(missing)} weights of a {cls.__name__}, such as {example}, "
                'which would be random; put the class that was saved under "architectures" in '
                f"its {_CONFIG}, or save the whole model again"
            )
        )
    for key in unused:  # transformers may leave them as it found the memory
        nn.init.uniform_(model.get_parameter(key), generator=torch.Generator().manual_seed(0))
    return model


@contextlib.contextmanager
def _opening(source: FilePath) -> Iterator[None]:
    """Turn whatever transformers raises on bad files into one line that names the folder."""
    try:
        yield
    except (PermissionError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).strip().split("\n\n")[0].split())[:600] or repr(error)
        remedy = "save or copy it again" if os.path.isdir(source) else "check the name"
        raise ValueError(plain(f"cannot open {source}: {cause.rstrip('.')}; {remedy}")) from error


def _has_our_index(folder: Path) -> bool:
    return (folder / _INDEX).is_file() and _format.KEY in _read_index(folder)


def _read_index(folder: Path) -> Any:
    try:
        return json.loads((folder / _INDEX).read_bytes())
    except ValueError:
        raise ValueError(f"{_INDEX} is damaged") from None


def _architecture(transformers: Any, config: Any, source: FilePath) -> Any:
    if not config.architectures:
        return transformers.AutoModel
    name = str(config.architectures[0])
    cls = getattr(transformers, name, None)
    if not (isinstance(cls, type) and issubclass(cls, transformers.PreTrainedModel)):
        raise ValueError(
            plain(
                f"{source} holds a {name}, which is not a model of transformers, and its own code "
                f"is never run; build it yourself, and give its {WEIGHTS}, if any, to tp.load_model"
            )
        )
    return cls


def _compressed(transformers: Any, cls: Any, config: Any, folder: Path) -> nn.Module:
    file = _format.read(folder / WEIGHTS)
    config.name_or_path = str(folder)
    model = skeleton(cls, config)
    for name in set(_read_index(folder)[_format.KEY]["absent"]) & model._modules.keys():
        setattr(model, name, None)
    if model.can_generate() and (folder / _GENERATION).exists():
        model.generation_config = transformers.GenerationConfig.from_pretrained(folder)
    _compute_constants(model)
    # The config may have some of the narrowed widths already.
    return rebuild(model, file, check_widths=False).eval()


def _compute_constants(model: Any) -> None:
    """Fill the buffers that no file holds, such as rotary frequencies, as transformers does."""
    stored = model.state_dict().keys()
    for key, buffer in list(model.named_buffers(remove_duplicate=False)):
        if key not in stored and buffer.is_meta:
            owner, _, name = key.rpartition(".")
            setattr(model.get_submodule(owner), name, torch.zeros_like(buffer, device="cpu"))
    with torch.random.fork_rng([]):
        model.initialize_weights()
