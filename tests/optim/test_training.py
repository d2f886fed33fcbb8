"""The optimizer inside the machinery of real training loops."""

import os
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler
from torch.testing import assert_close

from torch_polar.geometry import orthogonal
from torch_polar.optim import StiefelPolarOptimizer

EXACT = {"atol": 0, "rtol": 0}


def build(seed=0, dtype=torch.float32, **options):
    torch.manual_seed(seed)
    layers = orthogonal(nn.Conv1d(2, 4, 3)), nn.Flatten(), nn.Tanh(), orthogonal(nn.Linear(12, 3))
    model = nn.Sequential(*layers).to(dtype)
    return model, StiefelPolarOptimizer(model.parameters(), lr=0.02, **options)


def batch(step):
    return torch.randn(8, 2, 5, generator=torch.Generator().manual_seed(step))


def loss_of(model, x):
    x = x.to(next(model.parameters()).dtype)
    return (model(x) - x[:, 0, :3]).square().mean()


def train(model, optimizer, steps=range(6), share=slice(None)):
    for step in steps:
        optimizer.zero_grad()
        loss_of(model, batch(step)[share]).backward()
        optimizer.step()
    return model.state_dict()


def is_constrained(optimizer):
    return all(u.manifold.check_point_on_manifold(u) for u in optimizer.factors)


@pytest.mark.parametrize(
    "schedule",
    [
        lambda o: lr_scheduler.OneCycleLR(o, 0.05, total_steps=8),
        lambda o: lr_scheduler.CyclicLR(o, 0.01, 0.05, step_size_up=2),
        lambda o: lr_scheduler.CosineAnnealingLR(o, 6),
        lambda o: lr_scheduler.LambdaLR(o, lambda step: step / 4),
    ],
    ids=["one cycle", "cyclic", "cosine", "warm-up from zero"],
)
@pytest.mark.filterwarnings("error")
def test_a_scheduler_drives_it_as_it_drives_adamw(schedule):
    scheduled, by_hand = build(), build()
    adamw = torch.optim.AdamW([torch.zeros(1)], lr=0.02)
    schedulers = schedule(scheduled[1]), schedule(adamw)
    for step in range(6):
        by_hand[1].param_groups[0].update({k: adamw.param_groups[0][k] for k in ("lr", "betas")})
        assert_close(train(*scheduled, [step]), train(*by_hand, [step]), **EXACT)
        adamw.step()
        for scheduler in schedulers:
            scheduler.step()
    assert not torch.equal(scheduled[0][0].weight, train(*build())["0.weight"])


def test_a_closure_gives_the_same_steps_even_under_no_grad():
    model, optimizer = build()
    for step in range(6):

        def closure(step=step):
            optimizer.zero_grad()
            loss_of(model, batch(step)).backward()
            return step

        with torch.no_grad():
            assert optimizer.step(closure) == step
    assert_close(model.state_dict(), train(*build()), **EXACT)


def test_accumulated_gradients_give_the_steps_of_the_whole_batch():
    model, optimizer = build(dtype=torch.float64)
    for step in range(6):
        optimizer.zero_grad(set_to_none=False)
        for half in batch(step).chunk(2):
            (loss_of(model, half) / 2).backward()
        optimizer.step()
    assert_close(model.state_dict(), train(*build(dtype=torch.float64)))


def test_clipping_bounds_the_step():
    model, optimizer = build(direction="gradient")
    before = torch.cat([u.detach().flatten() for u in optimizer.factors])
    (1e4 * loss_of(model, batch(0))).backward()
    nn.utils.clip_grad_norm_(model.parameters(), 0.5)
    optimizer.step()
    moved = torch.cat([u.detach().flatten() for u in optimizer.factors]) - before
    assert 0.001 < moved.norm() <= 0.02 * 0.5


@pytest.mark.filterwarnings("error")
def test_autocast_with_a_scaler_that_overflows_at_first():
    model, optimizer = build()
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**24)
    before = loss_of(model, batch(0)).item()
    for _ in range(40):
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            loss = loss_of(model, batch(0))
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
    assert 20 < optimizer.state[model[0].weight]["step"] < 40
    assert loss_of(model, batch(0)) < before / 10
    assert is_constrained(optimizer)


def test_a_compiled_model_and_a_compiled_step_train_alike():
    model, optimizer = build()
    optimizer.step = torch.compile(optimizer.step, backend="aot_eager")
    train(torch.compile(model, fullgraph=True, backend="aot_eager"), optimizer)
    assert_close(model.state_dict(), train(*build()))


@pytest.mark.filterwarnings("ignore")
def test_lightning_resumes_from_a_checkpoint(tmp_path):
    lightning = pytest.importorskip("lightning")

    class Task(lightning.LightningModule):
        def __init__(self, seed):
            super().__init__()
            self.model = build(seed)[0]

        def training_step(self, x):
            return loss_of(self.model, x)

        def configure_optimizers(self):
            optimizer = StiefelPolarOptimizer(self.parameters())
            schedule = lr_scheduler.OneCycleLR(optimizer, 0.05, total_steps=8)
            return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def fit(task, epochs, **resume):
        trainer = lightning.Trainer(
            accelerator="cpu",
            max_epochs=epochs,
            gradient_clip_val=1.0,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(task, torch.utils.data.DataLoader([batch(0), batch(1)], None), **resume)
        return trainer

    whole, resumed = Task(0), Task(1)
    assert is_constrained(fit(whole, 4).optimizers[0])
    fit(Task(0), 2).save_checkpoint(tmp_path / "half.ckpt")
    fit(resumed, 4, ckpt_path=tmp_path / "half.ckpt", weights_only=True)
    assert_close(resumed.state_dict(), whole.state_dict(), **EXACT)
    assert loss_of(whole.model, batch(0)) < loss_of(build()[0], batch(0))


DTYPES = [torch.float32, torch.bfloat16]


def resume(saved):
    results = []
    for dtype, (model_state, optimizer_state) in zip(DTYPES, saved, strict=True):
        model, optimizer = build(seed=1, dtype=dtype)
        model.load_state_dict(model_state)
        optimizer.load_state_dict(optimizer_state)
        results.append(train(model, optimizer, range(3, 6)))
    return results


def worker(folder, rank):
    """One of two new processes. Starting one is slow, so it does all that needs one."""
    results = {"resumed": resume(torch.load(f"{folder}/half.pt", weights_only=True))}
    torch.distributed.init_process_group(
        "gloo", init_method=f"file://{folder}/store", rank=rank, world_size=2
    )
    model, optimizer = build(seed=rank, dtype=torch.float64)
    train(nn.parallel.DistributedDataParallel(model), optimizer, share=slice(rank, None, 2))
    results["parallel"] = model.state_dict()
    torch.save(results, f"{folder}/{rank}.pt")
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()


@pytest.fixture(scope="module")
def workers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("workers")
    runs = [build(dtype=dtype) for dtype in DTYPES]
    torch.save([(train(*run, range(3)), run[1].state_dict()) for run in runs], folder / "half.pt")
    env = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command = [sys.executable, __file__, str(folder)]
    processes = [subprocess.Popen([*command, rank], env=env) for rank in "01"]
    try:
        assert [process.wait(timeout=300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in "01"]


def test_three_steps_and_three_in_a_new_process_equal_six(workers):
    assert_close(workers[0]["resumed"], [train(*build(dtype=dtype)) for dtype in DTYPES], **EXACT)


def test_two_processes_stay_identical_and_match_one(workers):
    assert_close(workers[0]["parallel"], workers[1]["parallel"], **EXACT)
    assert_close(workers[0]["parallel"], train(*build(dtype=torch.float64)), atol=1e-10, rtol=0)


if __name__ == "__main__":
    worker(sys.argv[1], int(sys.argv[2]))
