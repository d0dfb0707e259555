"""Helpers for the tests of training runs."""

import csv
import os
import subprocess
import sys

import torch

from wcnn.nn.checkpoint import read_checkpoint
from wcnn_training.trainer import Trainer


def metrics(run):
    with (run / "metrics.csv").open() as file:
        return [{k: v for k, v in row.items() if k != "seconds"} for row in csv.DictReader(file)]


def assert_same_run(run, other):
    assert metrics(run) == metrics(other)
    for name in ("last.safetensors", "model.safetensors"):
        ours, theirs = (read_checkpoint(folder / name).tensors for folder in (run, other))
        torch.testing.assert_close(ours, theirs, rtol=0, atol=0)


def torchrun(*arguments):
    launcher = [
        "--nproc-per-node=2",
        "--rdzv-backend=c10d",
        "--rdzv-endpoint=127.0.0.1:0",
        "--local-addr=127.0.0.1",
    ]
    command = [sys.executable, "-m", "torch.distributed.run", *launcher, *map(str, arguments)]
    loopback = "lo" if sys.platform == "linux" else "lo0"
    environment = os.environ | {"GLOO_SOCKET_IFNAME": loopback, "NCCL_SOCKET_IFNAME": loopback}
    done = subprocess.run(
        command, capture_output=True, text=True, env=environment, timeout=600, check=False
    )
    assert done.returncode == 0, done.stderr
    return done


def on_step(monkeypatch, number, action):
    """Call ``action`` with the trainer just before its step ``number``, counted from 1."""
    step, count = Trainer.step, iter(range(1, 10**6))

    def wrapped(trainer, *arguments):
        if next(count) == number:
            action(trainer)
        return step(trainer, *arguments)

    monkeypatch.setattr(Trainer, "step", wrapped)
