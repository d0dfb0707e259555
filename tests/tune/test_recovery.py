"""A source's own network is found in its ONNX file, and goes on from its weights."""

import numpy as np
import onnx
import pytest
import torch
import torchvision
from PIL import Image
from torch import nn

import wcnn
from tests.export.test_drop_in import declared
from tests.pictures import save
from tests.support import fails, noise_image, scrambled, slow, succeeds
from tests.toy_models import colour_model, linear_model
from tests.tune.given import only_these
from tests.tune.test_replacing import timed_without_the_stock
from wcnn_export import ExportOptions, export_model
from wcnn_export.cli import export
from wcnn_runtime import open_engine, predict
from wcnn_tune import TuneOptions, checks, planning, schedule, tune
from wcnn_tune.portfolio import enough_pixels
from wcnn_tune.recovery import network_in
from wcnn_tune.state import STATE

pytestmark = pytest.mark.filterwarnings("ignore::wcnn.WcnnWarning")

USUAL = wcnn.Preprocessing()
MEAN, STD = (torch.tensor(each).view(3, 1, 1) for each in (USUAL.mean, USUAL.std))


class Served(nn.Module):
    def __init__(self, network, before=None, after=None):
        super().__init__()
        self.network, self.before, self.after = network, before, after

    def forward(self, images):
        scores = self.network(self.before(images) if self.before else images)
        return self.after(scores) if self.after else scores


def exported(module, folder, *, folds=True, **flags):
    """Export as its owner would, and add a card as tuning does."""
    sample = (torch.zeros(2, 3, 32, 32),)
    program = torch.onnx.export(module.eval(), sample, dynamic_shapes=[{0: "N"}], optimize=folds)
    width = module(sample[0]).shape[1]
    onnx.helper.set_model_props(
        proto := program.model_proto, {"names": repr(list("abc"[: max(2, width)]))}
    )
    onnx.save(proto, folder / "theirs.onnx")
    options = ExportOptions(**{"mean": USUAL.mean, "std": USUAL.std} | flags)
    export_model(folder / "theirs.onnx", folder / "m.onnx", options)
    return folder / "m.onnx"


def tinted(folder, seeds):
    for seed in seeds:
        tint = np.random.default_rng(seed).uniform(0, 1, 3)
        pixels = np.asarray(noise_image(seed, (8, 8)).resize((32, 32))) * tint
        save(Image.fromarray(pixels.astype(np.uint8)), folder / f"{seed}.png")
    return sorted(folder.iterdir())


def recovered(file, names=("test_resnet",)):
    with open_engine(file) as engine:
        return network_in(file, engine, tinted(file.parent / "images", range(12)), names)


def assert_same_answers(network, file):
    files = tinted(file.parent / "others", range(50, 55))
    images = np.stack(
        [wcnn.preprocess(wcnn.load_image(f), network.card.preprocessing) for f in files]
    )
    with open_engine(file) as engine:
        answers = predict(engine, files).predictions
    wanted = [[g.probability for g in sorted(a.top, key=lambda g: g.label)] for a in answers]
    found = network(torch.from_numpy(images)).softmax(dim=1).detach()
    np.testing.assert_allclose(found, wanted, atol=1e-4)


@pytest.mark.parametrize(
    ("served", "flags"),
    [
        ({"after": lambda y: y[:, [2, 0, 1]].softmax(1)}, {"channel_order": "bgr"}),
        ({"before": lambda x: (x - MEAN) / STD}, {"mean": 0, "std": 1, "folds": False}),
    ],
)
def test_the_network_is_found_behind_its_owners_wrapping(tmp_path, served, flags):
    file = exported(Served(scrambled("test_resnet", 3), **served), tmp_path, **flags)
    assert_same_answers(recovered(file), file)


def test_a_single_score_becomes_two(tmp_path):
    file = exported(Served(scrambled("test_resnet", 1), after=torch.sigmoid), tmp_path)
    assert_same_answers(recovered(file), file)


@pytest.mark.parametrize("name", [slow("resnet50"), slow("mobilenet_v2"), slow("efficientnet_b0")])
def test_torchvisions_networks_are_found_unasked(tmp_path, name):
    torch.manual_seed(0)
    module = torchvision.models.get_model(name, num_classes=3)
    torch.optim.swa_utils.update_bn([torch.randn(16, 3, 32, 32)], module)
    file = exported(module, tmp_path)
    assert_same_answers(recovered(file, ()), file)


def test_the_same_shapes_with_other_answers_are_no_match(tmp_path):
    assert (
        recovered(exported(Served(scrambled("test_resnet", 3), before=lambda x: -3 * x), tmp_path))
        is None
    )
    assert recovered(colour_model(tmp_path / "toy.onnx")) is None


@pytest.mark.parametrize("reads_sides", [False, True])
def test_a_search_trains_the_sources_own_network(monkeypatch, tmp_path, reads_sides):
    """A network that tells two halves apart by their brightness, or two brightnesses."""
    random = np.random.default_rng(0)
    images = random.integers(0, 60, (90, 32, 32, 3))
    images[::2, :, : 16 if reads_sides else 32] += 150
    images[1::2, :, 16:] += 150 * reads_sides
    for number, pixels in enumerate(images.astype(np.uint8)):
        save(Image.fromarray(pixels), tmp_path / f"frames/{number}.png")
    torch.manual_seed(0)
    network = wcnn.create_model("test_resnet", 2)
    inputs = (torch.tensor(images).permute(0, 3, 1, 2) / 255 - MEAN) / STD
    optimiser = torch.optim.Adam(network.parameters(), 3e-3)
    for _ in range(40):
        nn.functional.cross_entropy(network(inputs[:16]), torch.arange(16) % 2).backward()
        optimiser.step()
        optimiser.zero_grad()
    source = exported(network, tmp_path)
    trainings = schedule._trainings
    only_these(monkeypatch)
    monkeypatch.setattr(schedule, "_trainings", trainings)
    monkeypatch.setattr(schedule, "_lower_precisions", lambda *_: ())
    monkeypatch.setattr(schedule, "_MOST_EPOCHS", 1)
    monkeypatch.setattr("wcnn_training.loop.teacher_features", lambda *_: None)
    monkeypatch.setattr(planning, "time_model", timed_without_the_stock(planning.time_model))
    monkeypatch.setattr(checks, "LEAST_TO_DISTIL", 50)
    flags = {"perturb": "noise", "backbones": "test_resnet"}
    tune(TuneOptions(source=source, data=tmp_path / "frames", out=tmp_path / "out", **flags))
    state = STATE.decode((tmp_path / "out/tuning.json").read_text(), "")
    (_, own) = state.trials
    assert own.candidate.name.startswith("your network at 32×32")
    assert own.measured.quality.agreement.value == 1
    assert (state.ranking, state.mirrors) == ([], not reads_sides)
    (file,) = (tmp_path / "out/candidates").glob("your-*.onnx")
    assert declared(file) == declared(source)


@pytest.mark.parametrize(
    ("inputs", "image", "size"),
    [
        ({"crop_fraction": 0.875}, (200, 300), (192, 192)),
        ({}, (200, 300), None),
        ({"whole_frame": True}, (100, 300), None),
        ({"size": 64}, (20, 20), None),
    ],
)
def test_a_source_shrinks_only_where_it_enlarges_the_images(inputs, image, size):
    assert enough_pixels(wcnn.Preprocessing(**inputs), image) == size


def test_a_fixed_graph_takes_another_size_if_it_can(tmp_path):
    source = colour_model(tmp_path / "a.onnx")
    options = ExportOptions(input_size=12, like=source)
    export_model(source, tmp_path / "m.onnx", options)
    assert declared(tmp_path / "m.onnx") == declared(source)
    assert "MatMul" in [node.op_type for node in onnx.load(tmp_path / "m.onnx").graph.node]
    export_model(source, tmp_path / "m.onnx", ExportOptions(input_size=12))
    with open_engine(tmp_path / "m.onnx") as engine:
        np.testing.assert_allclose(engine(np.ones((1, 3, 12, 12), "f4")), [[1, 1, 1]])
    dense = linear_model(tmp_path / "b.onnx", np.ones((3, 3, 16, 16)))
    with pytest.raises(wcnn.WcnnError, match="takes only its own size"):
        export_model(dense, tmp_path / "n.onnx", ExportOptions(input_size=12))


def test_a_blend_lies_between_two_checkpoints(tmp_path):
    files = [tmp_path / f"{k}.safetensors" for k in range(3)]
    for file, bias, classes in zip(files, (0.0, 8.0, 0.0), ("ab", "ab", "ba"), strict=True):
        network = scrambled("test_resnet", 2)
        network.net.fc.weight.data.zero_()
        network.net.fc.bias.data.fill_(bias)
        wcnn.save(network, file, classes=list(classes), preprocessing=wcnn.Preprocessing(size=32))
    out = "--out", tmp_path / "m.onnx"
    succeeds(export, files[0], "--blend-with", files[1], "--blend", 0.25, *out)
    with open_engine(out[1]) as engine:
        np.testing.assert_allclose(engine(np.zeros((1, 3, 32, 32), "f4")), [[2, 2]])
    fails(
        export, files[0], "--blend-with", files[2], *out, saying=["2.safetensors", "other classes"]
    )
    fails(export, files[0], "--blend", 0.25, *out, saying="--blend-with")
