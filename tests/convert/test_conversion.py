import shutil
import signal
from types import SimpleNamespace

import pytest
import torch

import wcnn
from tests.support import fails, once, scrambled, succeeds, write_images
from wcnn.data.seen import digests_of, file_digest
from wcnn.nn.checkpoint import read_checkpoint
from wcnn_convert import conversion, distil, held_out
from wcnn_convert.cli import convert
from wcnn_convert.distil import Student
from wcnn_convert.held_out import find_images
from wcnn_export.cli import export
from wcnn_training.cli import train

STEP_SECONDS, IMAGE_SECONDS = 4, 0.5


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    torch.save(scrambled("resnet18", 5).state_dict(), folder / "net.pth")
    write_images(folder / "images", [f"{k % 3}/{k}.png" for k in range(84)], size=(24, 20))
    flags = ["--images", folder / "images", "--input-size", 16, "--minutes", 1, "--device", "cpu"]
    return [folder / "net.pth", *flags]


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """Time passes by the work done, so the tests hold on a machine of any speed."""
    clock = SimpleNamespace(now=0.0, stop_at=None)
    clock.monotonic = lambda: clock.now

    def taking(seconds, work):
        def timed(*arguments):
            clock.now += seconds
            if clock.stop_at and clock.now >= clock.stop_at:
                clock.stop_at = None
                signal.raise_signal(signal.SIGTERM)
            return work(*arguments)

        return timed

    monkeypatch.setattr(conversion, "time", clock)
    monkeypatch.setattr(Student, "step", taking(STEP_SECONDS, Student.step))
    monkeypatch.setattr(held_out, "predict_shifts", taking(IMAGE_SECONDS, held_out.predict_shifts))
    return clock


def test_a_conversion_keeps_its_budget_and_gives_ordinary_checkpoints(job, clock, tmp_path):
    result = succeeds(convert, *job, "--out", tmp_path, "--control", "--stem", "cwcnn")
    assert 45 <= clock.now <= 60
    assert "On 12 held-out images" in result.stdout
    assert "The control" in result.stdout
    table = result.stdout.partition("\n\n")[0].splitlines()
    assert len(table) == 6
    assert max(map(len, table)) <= 100
    twin, control = (wcnn.load(tmp_path / f"{name}.safetensors") for name in ("model", "control"))
    assert (twin.spec.name, control.spec.name) == ("resnet18-shortcutblur-cwcnn", "resnet18")
    assert not torch.equal(control.conv1.weight, torch.load(job[0])["conv1.weight"])
    assert (twin.card.source, twin.card.untrained) == ("net.pth", False)
    assert twin.card.conversion == control.card.conversion
    assert (twin.card.conversion.steps, twin.card.conversion.images) == (4, 72)
    learned_from = set(map(file_digest, find_images(job[2]).train))
    assert digests_of(twin.card.seen) == digests_of(control.card.seen) == learned_from
    succeeds(
        export, tmp_path / "model.safetensors", "--out", tmp_path / "m.onnx", "--form", "dense"
    )


@pytest.mark.slow
def test_a_conversion_stopped_in_each_phase_ends_as_an_unbroken_one(job, clock, tmp_path):
    whole = succeeds(convert, *job, "--control", "--out", tmp_path / "whole")
    flags = [*job, "--control", "--out", tmp_path / "broken"]
    clock.stop_at = clock.now + 2
    fails(convert, *flags, saying="before learning began")
    for resume, after in (([], 10), (["--resume"], 34)):
        clock.stop_at = clock.now + after
        fails(convert, *flags, *resume, saying="go on with --resume")
    assert (tmp_path / "broken" / "model.safetensors").exists()  # stopped while measuring
    fails(convert, *flags, saying="already holds a run")
    fails(convert, *flags, "--resume", "--stem", "cwcnn", saying="--stem cnn, not cwcnn")
    fails(convert, *flags, "--resume", "--mean", "0.2", saying="other weights")
    resumed = succeeds(convert, *flags, "--resume")
    assert resumed.stdout.replace("broken", "whole") == whole.stdout
    ours, theirs = (read_checkpoint(tmp_path / r / "last.safetensors") for r in ("broken", "whole"))
    torch.testing.assert_close(ours.tensors, theirs.tensors, rtol=0, atol=0)

    (tmp_path / "broken" / "model.safetensors").write_text("the user's own edit")
    assert succeeds(convert, *flags, "--resume").stdout == resumed.stdout
    assert (tmp_path / "broken" / "model.safetensors").read_text() == "the user's own edit"


def test_held_out_pictures_are_not_learned_from(job):
    pictures = find_images(job[2])
    assert (len(pictures.train), len(pictures.held_out)) == (72, 12)
    assert not set(pictures.train) & set(pictures.held_out)


def test_of_a_data_sets_root_only_train_is_read(job, tmp_path):
    (tmp_path / "train").symlink_to(job[2])
    write_images(tmp_path / "test", ["0/a.png"])
    assert find_images(tmp_path).fingerprint == find_images(job[2]).fingerprint


def test_mostly_unreadable_images_are_too_few(job, tmp_path):
    images = shutil.copytree(job[2], tmp_path / "images")
    for number in range(200):
        (images / f"{number}.heic").write_bytes(b"not decoded")
    flags = ["--images", images, "--out", tmp_path / "run", "--skip-bad"]
    fails(convert, *once(*job, *flags), saying="leaves too few")


def test_damaged_images_stop_the_run_or_are_skipped(job, clock, tmp_path):
    images = shutil.copytree(job[2], tmp_path / "images")
    bad = find_images(images).held_out[3]
    bad.write_bytes(b"")
    flags = once(*job, "--images", images, "--out", tmp_path / "run")
    fails(convert, *flags, saying=[str(bad), "--skip-bad"])
    assert not (tmp_path / "run" / "last.safetensors").exists()
    clock.stop_at = clock.now + 10
    fails(convert, *flags, "--skip-bad", saying="--resume")
    find_images(images).held_out[5].write_bytes(b"")  # after the source was measured on it
    result = succeeds(convert, *flags, "--skip-bad", "--resume")
    assert "skipped 2 damaged" in result.stderr
    assert "On 10 held-out images" in result.stdout
    bad.unlink()
    fails(convert, *flags, "--resume", saying="list of images")


def test_a_loss_that_is_not_finite_saves_nothing(job, monkeypatch, tmp_path):
    loss = distil.loss
    monkeypatch.setattr(distil, "loss", lambda *given: loss(*given) + float("nan"))
    fails(convert, *job, "--out", tmp_path, saying="not finite")
    assert not list(tmp_path.glob("*.safetensors"))


def test_refusals_leave_nothing(job, no_gpu, tmp_path):
    few, out = write_images(tmp_path / "few", ["a.png"]), tmp_path / "run"
    for flags, words in (
        (["--images", few], "has 1 images"),
        (["--minutes", "nan"], "finite"),
        (["--minutes", 0, "--control"], "drop --control"),
        (["--device", "cuda"], "--device cuda"),
        (["--resume"], "nothing to resume"),
        (["--minutes", 0.1], "leaves no time"),
    ):
        fails(convert, *once(*job, "--out", out, *flags), saying=words)
        assert not list(out.glob("*.safetensors"))
    fails(convert, job[0], "--out", out, saying="give --images")


def test_training_and_conversion_leave_each_others_folders_alone(job, clock, colours, tmp_path):
    clock.stop_at = 10
    fails(convert, *job, "--out", tmp_path, saying="stopped")
    flags = ["--model", "resnet18", "--data", colours, "--out", tmp_path]
    fails(train, *flags, saying="choose another --out")
    wcnn.save(scrambled("resnet18"), tmp_path / "last.safetensors")
    fails(convert, *job, "--out", tmp_path, "--resume", saying="no state of wcnn-convert")
