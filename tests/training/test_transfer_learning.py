"""Starting from trained weights: the head first, the probe, fewer blocks, pooling, and minutes."""

import csv
import shutil
import signal
from itertools import chain, count
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image

import wcnn
from tests.pictures import save
from tests.support import SAMPLES, fails, scrambled, succeeds
from tests.training.runs import metrics, on_step
from wcnn.card import CARD
from wcnn_export import export_model
from wcnn_training import TrainOptions, loop, score_probe
from wcnn_training.cli import train
from wcnn_training.heads import Penalty, best_penalty, fit_head
from wcnn_training.run import head


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sources")
    for name in ("test_vit", "test_resnet", "resnet18"):
        wcnn.save(scrambled(name), folder / name)
    return folder


@pytest.fixture
def start(sources, colours, tmp_path):
    def flags(name, *more):
        places = ["--pretrained", sources / name, "--data", colours, "--out", tmp_path / "run"]
        return [*places, "--image-size", 32, *more]

    return flags


def result(tmp_path):
    return wcnn.load(tmp_path / "run/model.safetensors")


def test_the_head_is_fitted_before_any_step(start, tmp_path, monkeypatch):
    flags = start("test_vit", "--epochs", 1, "--lr", 1e-12)
    succeeds(train, *flags)
    assert result(tmp_path).card.training.val_top1 == 1
    (tmp_path / "run").rename(tmp_path / "first")
    monkeypatch.setattr(loop, "start_head", lambda *_: None)
    succeeds(train, *flags)
    assert result(tmp_path).card.training.val_top1 < 0.7


def test_a_head_that_knows_the_classes_is_kept(start, colours, tmp_path, monkeypatch):
    succeeds(train, *start("test_vit", "--recipe", "probe"))
    monkeypatch.setattr(loop, "start_head", None)
    flags = ["--init", tmp_path / "run/model.safetensors", "--data", colours, "--epochs", 1]
    assert "the fast recipe" in succeeds(train, *flags, "--out", tmp_path / "next").stderr


def test_a_probe_of_a_checkpoint_drops_the_flags_of_its_steps(start, colours, tmp_path):
    steps = ["--epochs", 1, "--mirror", "--consistency", 1, "--augment", "none"]
    succeeds(train, *start("test_resnet", *steps))
    flags = ["--init", tmp_path / "run/model.safetensors", "--data", colours, "--recipe", "probe"]
    succeeds(train, *flags, "--out", tmp_path / "next")
    before, after = result(tmp_path), wcnn.load(tmp_path / "next/model.safetensors")
    weights = after.state_dict()
    changed = {k for k, value in before.state_dict().items() if not value.equal(weights[k])}
    assert changed == set(after.head_names())
    assert after.card.preprocessing == before.card.preprocessing


@pytest.mark.parametrize(("batch", "is_kept"), [(4, True), (8, False)])
def test_a_tiny_batch_keeps_the_sources_statistics(start, sources, tmp_path, batch, is_kept):
    succeeds(train, *start("test_resnet", "--epochs", 1, "--batch-size", batch))
    before, after = wcnn.load(sources / "test_resnet"), result(tmp_path)
    assert all(map(torch.equal, before.buffers(), after.buffers())) == is_kept
    assert not next(before.parameters()).equal(next(after.parameters()))


def test_a_probe_changes_the_head_alone_and_is_finished(start, sources, tmp_path):
    flags = start("resnet18", "--recipe", "probe")
    succeeds(train, *flags)
    own, theirs = result(tmp_path).state_dict(), wcnn.load(sources / "resnet18").state_dict()
    assert {name for name in own if not torch.equal(own[name], theirs[name])} == {
        "fc.weight",
        "fc.bias",
    }
    assert result(tmp_path).card.training.val_top1 == 1
    before = (tmp_path / "run/model.safetensors").read_bytes()
    succeeds(train, *flags, "--resume")
    assert (tmp_path / "run/model.safetensors").read_bytes() == before


def test_a_probe_of_large_images_holds_few_at_a_time(start, monkeypatch):
    sizes = []
    evaluate = loop.Trainer.evaluate

    def counted(trainer, batch):
        sizes.append(len(batch.targets))
        return evaluate(trainer, batch)

    monkeypatch.setattr(loop.Trainer, "evaluate", counted)
    monkeypatch.setattr(loop, "_VALIDATED_PIXELS", 2 * 32**2)
    assert "Holding" not in succeeds(train, *start("test_resnet", "--recipe", "probe")).output
    assert max(sizes) == 2 < sum(sizes)


def test_a_transformers_early_blocks_stay(start, sources, tmp_path):
    succeeds(train, *start("test_vit", "--epochs", 1))
    own, theirs = result(tmp_path).net.blocks, wcnn.load(sources / "test_vit").net.blocks
    stays = [
        torch.equal(a.mlp.fc1.weight, b.mlp.fc1.weight) for a, b in zip(own, theirs, strict=True)
    ]
    assert stays == [True] * 2 + [False] * 4


@pytest.mark.parametrize(("name", "more"), [("test_vit", ["--blocks", 2]), ("test_resnet", [])])
def test_blocks_and_pooling_reach_the_checkpoint_and_the_export(start, tmp_path, name, more):
    succeeds(train, *start(name, "--recipe", "probe", "--pool", "max", *more))
    model = result(tmp_path)
    assert len(getattr(model.net, "blocks", "12")) == 2
    images = torch.randn(2, 3, 32, 32)
    features = model.net.forward_features(images)
    pooled = features[:, 1:].amax(1) if more else features.amax((2, 3))
    torch.testing.assert_close(model(images), model.net.get_classifier()(pooled))
    assert export_model(model, tmp_path / "m.onnx").spec.pool == "max"


def test_card_v4():
    spec = CARD.decode((SAMPLES / "v4/card.json").read_text(), "card.json").spec
    assert (spec.blocks, spec.pool) == (2, "max")


@pytest.mark.parametrize(
    ("name", "flags", "saying"),
    [
        ("test_vit", ["--blocks", 7], "has 6 transformer blocks"),
        ("test_resnet", ["--blocks", 1], "has 0 transformer blocks"),
        ("resnet18", ["--blocks", 1], "for a vision transformer"),
        ("resnet18", ["--recipe", "probe", "--epochs", 3], "--epochs: --recipe probe takes no"),
    ],
)
def test_what_cannot_apply_is_refused(start, tmp_path, name, flags, saying):
    fails(train, *start(name, *flags), saying=saying)
    assert not (tmp_path / "run").exists()


def test_a_probe_in_a_hurry_learns_from_some_images_of_each_class(start, tmp_path, monkeypatch):
    monkeypatch.setattr("wcnn_training.run.head._TIMED_IMAGES", 0)
    counts = []
    for minutes in (1e-9, 60):
        flags = start("test_resnet", "--recipe", "probe", "--minutes", minutes)
        succeeds(train, *flags)
        out = Path(flags[flags.index("--out") + 1])
        (row,) = csv.DictReader((out / "metrics.csv").read_text().splitlines())
        counts.append(int(row["train_images"]))
        assert float(row["val_top1"]) == 1
        shutil.rmtree(out)
    assert counts == [12, 21]


def test_a_slow_start_costs_a_probe_no_images(start, tmp_path, monkeypatch):
    ticks = chain([0, 40, 40, 41, 41], count(42))  # as a GPU that warms up
    monkeypatch.setattr(head, "time", SimpleNamespace(monotonic=lambda: next(ticks)))
    monkeypatch.setattr(head, "_TIMED_IMAGES", 0)
    succeeds(train, *start("test_resnet", "--recipe", "probe", "--minutes", 1))
    assert metrics(tmp_path / "run")[0]["train_images"] == "21"


def test_a_probe_needs_trained_weights(colours, tmp_path):
    flags = ["--model", "resnet18", "--recipe", "probe", "--data", colours, "--out", tmp_path]
    fails(train, *flags, saying="add --pretrained")


def test_a_probes_score_tells_classes_that_mirroring_would_swap(sources, tmp_path):
    for k in range(24):
        pixels = np.random.default_rng(k).integers(0, 90, (32, 32, 3), np.uint8)
        pixels[:, :16] += 150
        for name, picture in (("left", pixels), ("right", pixels[:, ::-1])):
            noise = np.random.default_rng([k, len(name)]).integers(0, 15, pixels.shape, np.uint8)
            save(Image.fromarray(picture + noise), tmp_path / f"data/{name}/{k}.png")
    flags = {"pretrained": sources / "resnet18", "image_size": 32, "augment": "none"}
    options = TrainOptions(data=tmp_path / "data", out=tmp_path / "run", **flags)
    assert min(score_probe(options)) > 0.8
    assert max(score_probe(options, mirrored=True)) < 0.2
    assert not (tmp_path / "run").exists()


def shaky_features(seed, images=120):
    """The first feature tells the class best, but moves. The second stays."""
    torch.manual_seed(seed)
    targets = torch.arange(images) % 2
    clean = torch.randn(images, 2) * torch.tensor([0.3, 0.6]) + 2 * targets[:, None]
    return clean + torch.randn(3, images, 2) * torch.tensor([1.0, 0]), targets


def test_a_steady_head_flips_less():
    views, targets = shaky_features(0)
    unseen, _ = shaky_features(1, 2000)

    def flips(penalty):
        answers = fit_head(views, targets, 2, penalty)(unseen).argmax(dim=2)
        return float((answers[1:] != answers[0]).float().mean())

    assert flips(Penalty(steadiness=1)) < 0.7 * flips(Penalty())


def test_cross_validation_refuses_a_penalty_that_costs_accuracy(monkeypatch):
    views, targets = shaky_features(0)
    views[..., 0] = 4 * targets + torch.randn(3, 120) / 2
    views[..., 1] = torch.randn(120)  # steady, and useless
    penalties = [Penalty(steadiness=1e4), Penalty(), Penalty(steadiness=1e5)]
    monkeypatch.setattr("wcnn_training.heads._PENALTIES", penalties)
    assert best_penalty(views, targets, 2, np.arange(120) // 2, False) == Penalty()


def test_a_balanced_head_finds_a_rare_class():
    torch.manual_seed(0)
    targets = (torch.arange(400) < 8).long()
    views = torch.randn(1, 400, 1) + 1.5 * targets[:, None]
    heads = (fit_head(views, targets, 2, Penalty(), balance) for balance in (False, True))
    assert [int(head(torch.tensor([1.5])).argmax()) for head in heads] == [0, 1]


@pytest.fixture
def rates(monkeypatch):
    """Each step's learning rate, on a clock by which a step takes 1 s, and from the tenth 3 s."""
    found = []
    real = loop.Trainer.step

    def step(self, batch, lr, *more):
        found.append(lr)
        return real(self, batch, lr, *more)

    clock = type("Clock", (), {"monotonic": lambda: len(found) + 2 * max(0, len(found) - 9)})
    monkeypatch.setattr(loop.Trainer, "step", step)
    monkeypatch.setattr(loop, "time", clock)
    return found


def test_a_machine_that_slows_down_ends_its_schedule_in_time(start, rates, tmp_path, monkeypatch):
    flags = start(
        "test_resnet", "--epochs", 1000, "--batch-size", 8, "--minutes", 0.5, "--lr", 1e-3
    )
    with monkeypatch.context() as patch:
        on_step(patch, 7, lambda _: signal.raise_signal(signal.SIGINT))
        fails(train, *flags, saying="--resume")
    succeeds(train, *flags, "--resume")
    assert len(rates) == 9 + 21 / 3
    assert max(rates) > 0.9e-3 > 0.15e-3 > rates[-1]
    assert len(metrics(tmp_path / "run")) == result(tmp_path).card.training.epoch == 6
    succeeds(train, *flags, "--resume")
    assert len(rates) == 16


def test_saving_counts_against_the_minutes(start, tmp_path, monkeypatch):
    saves = []
    write = loop._Loop._write
    monkeypatch.setattr(loop._Loop, "_write", lambda *given: saves.append(write(*given)))
    monkeypatch.setattr(loop, "time", SimpleNamespace(monotonic=lambda: 10 * len(saves)))
    succeeds(train, *start("test_resnet", "--epochs", 100, "--minutes", 1))
    assert len(saves) == 7  # with one before the first step, and one after the last


def test_minutes_to_spare_change_nothing(start, rates, tmp_path):
    succeeds(train, *start("test_resnet", "--epochs", 2))
    (tmp_path / "run").rename(tmp_path / "first")
    succeeds(train, *start("test_resnet", "--epochs", 2, "--minutes", 100))
    assert rates[:4] == rates[4:]
