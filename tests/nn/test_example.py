import re
import runpy
from pathlib import Path

import torch

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_digits_example_at_a_small_size(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(EXAMPLES)
    main = runpy.run_path(str(EXAMPLES / "compress_digits.py"))["main"]
    with torch.random.fork_rng():
        main(
            [
                "--output",
                str(tmp_path),
                "--widths",
                "8",
                "16",
                "32",
                "48",
                "--ratios",
                "3",
                "--epochs",
                "2",
            ]
        )
    printed = capsys.readouterr().out
    tuned, reloaded = re.findall(r"(?:fine-tuned|reloaded: accuracy) ([\d.]+)", printed)
    assert float(tuned) == float(reloaded) > 0.8
    assert (tmp_path / "digits.png").read_bytes().startswith(b"\x89PNG")
