"""What release 0.1.0 stored still opens. It wrote the files in ``released`` from ``build()``."""

import pickle
from pathlib import Path

import safetensors.torch
import torch
from torch import nn
from torch.testing import assert_close

import torch_polar as tp

FOLDER = Path(__file__).with_name("released")


def build():
    return nn.Sequential(
        nn.Embedding(24, 8, padding_idx=0),
        nn.Conv1d(6, 10, 3, padding=1),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(80, 12),
    )


def test_a_model_file_and_a_whole_model_give_the_stored_outputs(tmp_path):
    stored = safetensors.torch.load_file(FOLDER / "outputs.safetensors")
    whole = torch.load(FOLDER / "model.pt", weights_only=False)
    tp.save_model(whole, tmp_path / "again.safetensors")
    for model in (
        whole,
        tp.nn.to_plain(whole),
        tp.load_model(build(), FOLDER / "model.safetensors"),
        tp.load_model(build(), tmp_path / "again.safetensors"),
    ):
        assert_close(model(stored["input"]), stored["output"])


def test_a_pickled_report_prints_and_converts():
    report = pickle.loads((FOLDER / "report.pickle").read_bytes())
    assert report.parameters_before == sum(p.numel() for p in build().parameters())
    assert report.to_dict()["layers"]["4"]["rank"] == (3, 4)
    assert f"ratio {report.ratio:.2f}" in str(report)
    assert (report.output_error, report.warnings) == (None, ())
