from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import wcnn
from tests.support import relative_error, scrambled
from wcnn.nn.checkpoint import Checkpoint
from wcnn.nn.gabor import modulus
from wcnn.nn.transfer import reordered_stem
from wcnn_convert.distil import Activations, PairReader, Student, convert_architecture, loss
from wcnn_convert.held_out import HeldOutScores
from wcnn_training.precision import MixedPrecision


@pytest.mark.parametrize("backbone", ["resnet18", "resnet34", "resnet50"])
def test_reordering_the_stem_changes_no_logit(backbone):
    source, moved, images = (
        scrambled(backbone),
        wcnn.create_model(backbone, 10),
        torch.randn(2, 3, 40, 40),
    )
    moved.load_state_dict(reordered_stem(source, torch.randperm(64).tolist(), []))
    with torch.no_grad():
        assert relative_error(moved.eval().stem(images), source.stem(images)) > 0.1
        assert relative_error(moved(images), source(images)) < 1e-5


def test_without_blur_the_converted_network_is_the_source():
    source, images = scrambled("resnet18"), torch.randn(2, 3, 45, 40)
    model = convert_architecture(source, "cnn", lambda: images).requires_grad_(False)
    with torch.no_grad():
        assert relative_error(model(images), source(images)) > 1e-3
        for stage in (model.layer2, model.layer3, model.layer4):
            stage[0].shortcut_blur.spread.zero_()
        assert relative_error(model(images), source(images)) < 1e-5


def test_the_modulus_finds_the_channels_that_are_envelopes(monkeypatch):
    source, images = scrambled("resnet18"), torch.randn(4, 3, 64, 64)
    block = wcnn.create_model("resnet18-cwcnn").gabor.block.requires_grad_(False)
    block.mix.copy_(block.mask)
    planted = torch.rand(4, 64, 16, 16)
    planted[:, 5:29] = 3 * modulus(*block(images).chunk(2, dim=1)) + 0.5
    monkeypatch.setattr(type(source), "stem", lambda *_: planted)
    model = convert_architecture(source, "cwcnn", lambda: images)
    assert relative_error(model.gabor(images).detach(), planted[:, 5:29]) < 1e-4
    assert torch.equal(model.conv1.weight, source.conv1.weight[[*range(5), *range(29, 64)]])


def test_the_loss_by_hand():
    def outputs(first, second):
        values = torch.tensor([[first], [second]])
        return Activations((values, values), values, values)

    teacher = outputs(1.0, 3.0)
    assert loss(outputs(2.0, 2.0), teacher, "cnn") == 0
    assert loss(teacher, teacher, "cnn") == pytest.approx((3 + 10) / 4)
    # Halving the outputs leaves the spread's share as it was, and misses the mean by a half.
    assert loss(outputs(0.5, 1.5), teacher, "cnn") == pytest.approx((3 + 10 + 2) / 4)
    assert loss(outputs(0.0, 0.0), outputs(0.0, 0.0), "cwcnn") == 0


@pytest.mark.parametrize("stem", ["cnn", "cwcnn"])
def test_a_student_learns_and_goes_on_exactly_from_its_saved_tensors(stem):
    source, views = scrambled("resnet18").requires_grad_(False), torch.randn(4, 3, 32, 32)
    precision = MixedPrecision(torch.device("cpu"))
    teacher = Activations.of(source, views, precision)
    student, restored = (
        Student(
            "converted",
            convert_architecture(source, stem, lambda: views).to(memory_format=torch.channels_last),
            stem,
            precision,
        )
        for _ in range(2)
    )
    losses = [student.step(views, teacher, 1) for _ in range(4)]
    assert losses[-1] < losses[0]
    assert torch.equal(student.model.layer1[0].bn1.running_var, source.layer1[0].bn1.running_var)
    saved = {name: tensor.contiguous() for name, tensor in student.tensors().items()}
    restored.restore(Checkpoint(Path("last"), student.model.card, saved, {}))
    for each in (student, restored):
        each.step(views, teacher, 1)
    torch.testing.assert_close(
        restored.model.state_dict(), student.model.state_dict(), rtol=0, atol=0
    )


def test_the_views_of_a_pair_are_shifts_of_each_other(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 256, (30, 40, 3), dtype=np.uint8)
    Image.fromarray(pixels).save(tmp_path / "a.png")
    reader = PairReader([tmp_path / "a.png"], wcnn.Preprocessing(size=(20, 20)), pairs=6, seed=0)
    shifts = [
        (y, x)
        for first, second in zip(*reader[1].views.permute(0, 3, 1, 2).chunk(2), strict=True)
        for y in range(9)
        for x in range(9)
        if torch.equal(first[:, 4:16, 4:16], second[:, y : y + 12, x : x + 12])
    ]
    assert len(shifts) == 6
    assert len(set(shifts)) > 1
    assert torch.equal(reader[1].views, reader[1].views)
    assert not torch.equal(reader[1].views, reader[2].views)


STEADY, SHAKY, JUMPY = [[0, 0, 0]] * 20, [[0, 0, 0], [0, 1, 0]] * 10, [[0, 1, 2]] * 20


@pytest.mark.parametrize(
    ("result", "control", "verdict", "on_control"),
    [
        (STEADY, JUMPY, "The converted network is steadier", "The control does not win:"),
        (SHAKY, SHAKY, "Warning: these images do not show", "The control does not win, nor"),
        (JUMPY, STEADY, "Warning: it is less steady", "The control wins:"),
        (JUMPY, SHAKY, "Warning: it is less steady", "The control wins:"),
    ],
)
def test_verdicts(result, control, verdict, on_control):
    comparison = HeldOutScores({"source": SHAKY, "converted": result, "control": control})
    lines = comparison.conclusions(Path("control.safetensors"))
    assert lines[0].startswith(verdict)
    assert lines[-2].startswith(on_control)
    assert ("export control.safetensors" in lines[-2]) == (control is STEADY)


def test_a_steady_network_with_other_answers_gets_a_warning():
    comparison = HeldOutScores({"source": SHAKY, "converted": [[7, 7, 7]] * 20, "control": STEADY})
    warnings = [line for line in comparison.conclusions(Path()) if "lost accuracy" in line]
    assert comparison.verdict() == "steadier"
    assert [line.split()[2] for line in warnings] == ["converted"]


def test_a_large_photo_is_decoded_once(tmp_path):
    Image.new("RGB", (400, 300), "red").save(tmp_path / "a.png")
    reader = PairReader([tmp_path / "a.png"], wcnn.Preprocessing(size=(20, 20)), pairs=2, seed=0)
    first = reader[1].views
    (tmp_path / "a.png").unlink()
    assert torch.equal(reader[1].views, first)


def test_the_table_by_hand():
    _, rows = HeldOutScores({"source": SHAKY, "converted": STEADY}).table()
    values = [[cell.split()[0] for cell in row] for row in rows]
    assert values == [["source", "25.00", "–", "–"], ["converted", "0.00", "-25.00", "83.3"]]
