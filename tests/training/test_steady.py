"""The steady recipe: its teacher, its feature consistency, and unlabelled images."""

import lzma
import shutil
import signal

import numpy as np
import pytest
import safetensors.torch
import torch

import wcnn
from tests.support import SAMPLES, fails, noise_image, scrambled, succeeds, write_images
from tests.training.runs import assert_same_run, metrics, on_step, torchrun
from wcnn.data.seen import digests_of, file_digest
from wcnn_training.cli import train
from wcnn_training.data.batches import UNLABELLED, epoch_samples
from wcnn_training.data.views import shaken_pairs
from wcnn_training.losses import CrossEntropy, Distillation, FeatureConsistency, PseudoLabels, Step
from wcnn_training.run import teacher as teaching


@pytest.fixture(scope="module")
def teacher(tmp_path_factory):
    path = tmp_path_factory.mktemp("teacher") / "wise.safetensors"
    wcnn.save(scrambled("test_vit"), path)
    return path


@pytest.fixture(scope="module")
def frames(tmp_path_factory):
    return write_images(tmp_path_factory.mktemp("frames"), [f"{k}.png" for k in range(6)])


def flags(data, out, teacher, *more):
    fixed = ["--model", "test_resnet", "--recipe", "steady", "--batch-size", 8]
    return [*fixed, "--epochs", 2, "--data", data, "--out", out, "--teacher", teacher, *more]


def step_of(features=None, logits=None, targets=None, indices=None, pairs=0):
    return Step(logits, features, targets, indices, pairs, 1)


def test_feature_consistency_ignores_a_shared_constant_and_the_unpaired():
    first = torch.randn(6, 16)
    term = FeatureConsistency(2)
    assert term(step_of(torch.cat([first, first[:3]]), pairs=3)) == pytest.approx(0, abs=1e-6)
    moved = torch.cat([first, first[:3] + torch.randn(3, 16)])
    loss = float(term(step_of(moved, pairs=3)))
    assert float(term(step_of(moved + 100, pairs=3))) == pytest.approx(loss, rel=1e-3)
    assert loss > 0.1


def test_distillation_wants_each_images_own_features():
    teacher = torch.randn(5, 4).half()
    term = Distillation(4, teacher, 4)
    term.projection = torch.nn.Identity()
    indices = torch.tensor([3, 0, 3])
    assert term(step_of(7 * teacher[indices].float(), indices=indices)) == pytest.approx(
        0, abs=1e-5
    )
    assert term(step_of(-teacher[indices].float(), indices=indices)) == pytest.approx(8)


@pytest.mark.parametrize("shares", [None, torch.tensor([0.2, 0.8])])
def test_labels_teach_their_images_and_the_probe_the_others(shares):
    features = torch.tensor([[1.0, 1], [-1, -1]]).repeat(3, 1)
    targets = np.array([0, 1, 0, 1, UNLABELLED, UNLABELLED])

    def slopes(term):
        logits = torch.zeros(6, 2, requires_grad=True)
        term(step_of(None, logits, torch.tensor(targets), torch.arange(6))).backward()
        return logits.grad[:, 1].sign().tolist()

    assert slopes(CrossEntropy(0.1, shares)) == [1, -1, 1, -1, 0, 0]
    assert slopes(PseudoLabels(features, targets, 2)) == [0, 0, 0, 0, 1, -1]


def test_a_shaken_view_is_near_its_image():
    torch.manual_seed(0)
    ramp = torch.arange(100.0).expand(40, 3, 60, 100)
    views = shaken_pairs(ramp, wcnn.Preprocessing(mean=0, std=1 / 255), share=0.5)
    assert len(views) == 60
    shifts = (views - ramp[0])[..., 20:40, 40:60].mean(dim=(1, 2, 3)).abs()
    assert shifts[:40].max() < 1 < 4 < shifts[40:].max() < 12


def test_unlabelled_images_do_not_swamp_the_labelled():
    targets = np.array([0, 1] * 5 + [UNLABELLED] * 200)
    drawn = targets[epoch_samples(targets, balance=False) % len(targets)]
    assert np.bincount(drawn + 1).tolist() == [200, 25, 25]


def test_a_stopped_run_resumes_to_the_same_weights_without_its_teacher(
    colours, frames, teacher, tmp_path, monkeypatch
):
    more = ["--unlabelled", frames, "--balance", "--phase-lock", "--precision", "bf16"]
    succeeds(train, *flags(colours, tmp_path / "whole", teacher, *more))
    with monkeypatch.context() as patch:
        on_step(patch, 5, lambda _: signal.raise_signal(signal.SIGINT))
        fails(train, *flags(colours, tmp_path / "run", teacher, *more), saying="--resume")
    again = flags(colours, tmp_path / "run", teacher, "--resume", "--precision", "bf16")
    fails(train, *again, saying="and --unlabelled has changed")
    monkeypatch.delattr(teaching, "_load")
    succeeds(train, *again, "--unlabelled", frames)
    assert_same_run(tmp_path / "run", tmp_path / "whole")
    assert metrics(tmp_path / "run")[0]["train_images"] == "21"
    model = wcnn.load(tmp_path / "run/model.safetensors")
    info = model.card.training
    assert (info.images, info.unlabelled, info.teacher) == (21, 6, "wise.safetensors")
    assert file_digest(frames / "0.png") in digests_of(model.card.seen)
    stored = safetensors.torch.load_file(tmp_path / "run/model.safetensors")
    assert set(stored) == set(model.state_dict())  # nothing of the teacher


def test_a_teacher_that_was_replaced_under_its_name_is_refused(colours, tmp_path, monkeypatch):
    teacher = tmp_path / "wise.safetensors"
    wcnn.save(scrambled("test_vit"), teacher)
    run = flags(colours, tmp_path / "run", teacher)
    with monkeypatch.context() as patch:
        on_step(patch, 2, lambda _: signal.raise_signal(signal.SIGINT))
        fails(train, *run, saying="--resume")
    wcnn.save(scrambled("test_vit", seed=1), teacher)
    fails(train, *run, "--resume", saying="has changed since it taught")


@pytest.mark.slow
def test_two_processes_share_the_teachers_work(colours, frames, teacher, tmp_path):
    more = ["--unlabelled", frames, "--accumulate", 2, "--augment", "none", "--mirror"]
    succeeds(train, *flags(colours, tmp_path / "one", teacher, *more))
    done = torchrun("-m", "wcnn_training", *flags(colours, tmp_path / "two", teacher, *more))
    assert "the whole frame (--augment none), mirrored half the time" in done.stderr
    one, two = (
        safetensors.torch.load_file(tmp_path / run / "teacher.safetensors")["features"]
        for run in ("one", "two")
    )
    assert one.shape == (27, 64)
    torch.testing.assert_close(one, two, atol=0.01, rtol=0)


def test_held_out_images_never_return_as_unlabelled_ones(colours, tmp_path):
    frames = shutil.copytree(colours / "test", tmp_path / "frames")
    shutil.copytree(colours / "val", frames / "more")
    arguments = flags(colours, tmp_path / "run", "none", "--unlabelled", frames)
    fails(train, *arguments, saying="all its images are in --data")
    noise_image().save(frames / "new.png")
    (frames / "torn.png").write_bytes(b"torn")
    told = succeeds(train, *arguments, "--skip-bad").stderr
    assert "Left out 21 unlabelled images" in told
    assert "1 without labels, 1 skipped" in told


def test_bad_input_names_its_remedy(colours, frames, tmp_path, monkeypatch):
    def offline(*_, **__):
        raise OSError("no route")

    monkeypatch.setattr("huggingface_hub.hf_hub_download", offline)
    plain = ["--model", "test_resnet", "--data", colours, "--out", tmp_path]
    fails(train, *plain, "--recipe", "steady", saying=["dinov2", "--teacher none"])
    fails(train, *plain, "--unlabelled", frames, saying="give --recipe steady")
    fails(train, *plain, "--mirror", "--no-mirror", saying="not both")
    succeeds(train, *plain, "--recipe", "steady", "--teacher", "none", "--epochs", 1)


def test_training_state_v3_and_teacher_features_v1(tmp_path):
    """The sample was stopped in its second epoch. Its teacher's file is gone."""
    for name in ("last.safetensors", "teacher.safetensors"):
        (tmp_path / name).write_bytes(lzma.decompress((SAMPLES / f"v3/{name}.xz").read_bytes()))
    shutil.unpack_archive(SAMPLES / "v3/images.zip", tmp_path)
    inputs = ["--data", tmp_path / "data", "--unlabelled", tmp_path / "frames"]
    told = succeeds(train, *inputs, "--out", tmp_path, "--resume").stderr
    assert "Resuming after 1 epochs and 1 steps" in told
    assert "features of wise.safetensors" in told
