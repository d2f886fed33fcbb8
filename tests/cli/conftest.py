import json
from typing import NamedTuple

import numpy as np
import pytest

from torch_polar.cli import main


class Result(NamedTuple):
    status: int
    out: str
    err: str


class Command:
    """Runs ``torch-polar`` in this process. A string is split at spaces, and a list is not."""

    def __init__(self, capture):
        self.capture = capture

    def __call__(self, line):
        status = main(line.split() if isinstance(line, str) else line)
        return Result(status, *self.capture.readouterr())

    def json(self, line):
        result = self(f"{line} --json")
        assert result.status == 0, result.err
        return json.loads(result.out)

    def error(self, line, status=2):
        result = self(line)
        assert (result.status, result.out) == (status, "")
        assert result.err.startswith("error: ")
        assert result.err.removesuffix("\n").isprintable()
        return result.err


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    return Command(capsys)


@pytest.fixture
def cube():
    """A 12×10×8 tensor of rank (3, 3, 2) with 1% noise, saved as x.npy."""
    normal = np.random.default_rng(0).standard_normal
    parts = map(normal, [(3, 3, 2), (12, 3), (10, 3), (8, 2)])
    clean = np.einsum("abc,ia,jb,kc->ijk", *parts)
    tensor = clean + 0.01 * clean.std() * normal(clean.shape)
    np.save("x.npy", tensor)
    return tensor
