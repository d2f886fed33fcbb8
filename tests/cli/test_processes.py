"""What needs a process of its own."""

import contextlib
import json
import os
import select
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_polar as tp

EXAMPLE = Path(__file__).parents[2] / "examples" / "fit_tensor.py"


def python(*arguments, **environment):
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=os.environ | {"OMP_NUM_THREADS": "1", **environment},
        capture_output=True,
        text=True,
        timeout=120,
    )


@pytest.mark.parametrize(
    "command", [[], ["fit"], ["pack"], ["reconstruct"], ["compress"], ["info"]]
)
def test_help_has_examples_and_does_not_import_torch(command):
    result = python("-X", "importtime", "-m", "torch_polar", *command, "--help")
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert result.returncode == 0
    assert "Examples" in result.stdout
    assert "typer" in imported
    assert not imported & {"torch", "numpy"}


def test_exit_status_of_the_module():
    result = python("-m", "torch_polar", "fit", "x.npy", "--rank", "none")
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)


def test_example_script(cube):
    result = python(EXAMPLE, "x.npy", "--rank", 3, 3, 2, "-o", "fit.npz")
    assert result.returncode == 0, result.stderr
    error = np.linalg.norm(tp.io.load_fit("fit.npz").to_tensor().numpy() - cube)
    assert f"relative error {error / np.linalg.norm(cube):.5f}" in result.stdout


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_ctrl_c_at_a_terminal():
    np.save("x.npy", np.random.default_rng(0).standard_normal((60, 60, 60)))
    line = "-m torch_polar fit x.npy --model orthogonal-cp --rank 50 --starts 8 -o fit.npz --json"
    screen, terminal = os.openpty()
    environment = os.environ | {"TERM": "xterm", "OMP_NUM_THREADS": "1"}
    with subprocess.Popen(
        [sys.executable, *line.split()], stdout=subprocess.PIPE, stderr=terminal, env=environment
    ) as process:
        os.close(terminal)
        try:
            drawn = b""
            while b"sweep" not in drawn.lower():  # the progress bar
                assert select.select([screen], [], [], 120)[0]
                drawn += os.read(screen, 4096)
            process.send_signal(signal.SIGINT)
            with contextlib.suppress(OSError):  # a terminal that nobody reads blocks the writer
                while select.select([screen], [], [], 120)[0] and os.read(screen, 4096):
                    pass
            out, _ = process.communicate(timeout=120)
        finally:
            process.kill()
            os.close(screen)
    assert process.returncode == 130
    assert json.loads(out)["relative_error"] == tp.io.load_fit("fit.npz").relative_error < 1


@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface")
@pytest.mark.parametrize("inputs", ["x.npy", "x.npy y.npy z.npy"])
def test_torchrun_gives_the_fit_of_one_process(run, cube, inputs):
    np.save("x.npy", np.asfortranarray(cube))
    np.save("y.npy", -2 * cube)
    np.save("z.npy", 3 * cube)
    line = f"fit {inputs} --rank 3,3,2 --tol 1e-13"
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = (
        f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    )
    shared = f"{launch} -m torch_polar {line} -o two.npz --json"
    result = python(*shared.split(), GLOO_SOCKET_IFNAME="lo")
    assert result.returncode == 0, result.stderr
    record, alone = json.loads(result.stdout), run.json(f"{line} -o one.npz")
    assert (record["processes"], record["shape"]) == (2, alone["shape"])
    assert record["relative_error"] == pytest.approx(alone["relative_error"])
    one, two = (tp.io.load_fit(name).to_tensor() for name in ("one.npz", "two.npz"))
    torch.testing.assert_close(two, one, atol=1e-5, rtol=0)
