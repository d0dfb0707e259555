"""Training for the phase lock."""

import numpy as np
import torch

import wcnn
from tests.support import fails, succeeds
from wcnn.card import PhaseLock
from wcnn_export import ExportOptions, export_model
from wcnn_runtime import BenchOptions, benchmark
from wcnn_training.cli import train
from wcnn_training.data.transforms import lock_low_pass


def test_the_card_keeps_the_lock_and_export_adds_it(colours, tmp_path):
    flags = ["--model", "resnet18-cwcnn", "--data", colours, "--out", tmp_path, "--lr", 0.003]
    flags += ["--recipe", "cifar10"]
    lock = ["--phase-lock", "--lock-margin", 8, "--lock-cutoff", 0.6]
    assert "cutoff of 0.6" in succeeds(train, *flags, *lock, "--epochs", 1).stderr
    fails(train, *flags, "--resume", "--lock-cutoff", 0.7, saying="--lock-cutoff 0.6, not 0.7")
    succeeds(train, *flags, "--resume", "--epochs", 3)
    model = wcnn.load(tmp_path / "model.safetensors")
    card = export_model(model, tmp_path / "m.onnx", ExportOptions(form="separable"))
    assert card.phase_lock == model.card.phase_lock == PhaseLock(margin=8, cutoff=0.6)
    assert (model.card.preprocessing.size, card.preprocessing.size) == ((32, 32), (40, 40))
    options = BenchOptions(data=colours / "val", batches=1, runs=5, quick=True, ten_crop=True)
    (measured,) = benchmark(tmp_path / "m.onnx", options).models
    assert measured.quality.top1.value == card.training.val_top1


def test_a_run_without_the_lock_does_not_gain_one(colours, tmp_path):
    flags = ["--model", "test_resnet", "--data", colours, "--out", tmp_path, "--epochs", 1]
    fails(train, *flags, "--lock-margin", 8, saying="are for --phase-lock")
    succeeds(train, *flags)
    fails(train, *flags, "--resume", "--phase-lock", saying="was made without --phase-lock")


def test_views_lose_what_the_lock_takes_away():
    def kept(rate):
        waves = torch.cos(rate * np.pi * torch.arange(96.0)).expand(1, 3, 8, 96)
        return (lock_low_pass(waves, PhaseLock(margin=16, cutoff=0.6)).std() / waves.std()).item()

    assert kept(0.3) > 0.97
    assert kept(0.9) < 0.2


def test_init_keeps_the_lock_but_pretrained_does_not(colours, tmp_path):
    def run(name, *flags):
        more = ["--data", colours, "--out", tmp_path / name, "--epochs", 1, "--lr", 1e-4]
        succeeds(train, *flags, *more)
        return wcnn.load(tmp_path / name / "model.safetensors").card.phase_lock

    lock = ["--phase-lock", "--lock-margin", 6, "--lock-cutoff", 0.6]
    run("first", "--model", "test_resnet", *lock)
    first = tmp_path / "first/model.safetensors"
    assert run("same", "--init", first) == PhaseLock(margin=6, cutoff=0.6)
    changes = ["--image-size", 64, "--lock-cutoff", 0.7]
    assert run("larger", "--init", first, *changes) == PhaseLock(margin=12, cutoff=0.7)
    assert run("anew", "--pretrained", first) is None
