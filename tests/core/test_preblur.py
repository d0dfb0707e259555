"""Pre-blur keeps a network's weights, shapes and arithmetic, and takes out its aliasing."""

import copy

import onnx
import pytest
import torch
from torch import nn

import wcnn
from tests.support import SAMPLES, scrambled
from wcnn.card import CARD
from wcnn.nn.models import build_model
from wcnn.nn.preblur import Binomial, add_preblur
from wcnn.nn.transfer import dead_leaves
from wcnn_export import ExportOptions, export_model
from wcnn_runtime.engines.graph import count_graph


@pytest.mark.parametrize(
    ("stock", "name", "blurs"),
    [
        ("resnet18", "resnet18-preblur", 7),
        ("resnet50", "resnet50-preblur", 7),
        ("resnet18-cwcnn", "resnet18-preblur-cwcnn", 7),
        ("resnet18-wcnn", "resnet18-preblur-wcnn", 8),
    ],
)
def test_stock_weights_load_unchanged(stock, name, blurs):
    theirs, ours = wcnn.create_model(stock, 3).eval(), wcnn.create_model(name, 3).eval()
    ours.load_state_dict(theirs.state_dict())
    assert sum(isinstance(layer, Binomial) for layer in ours.modules()) == blurs
    images = torch.randn(2, 3, 45, 64)
    assert ours.stem(images).shape == theirs.stem(images).shape
    assert torch.equal(copy.deepcopy(ours)(images), ours(images))


@pytest.mark.parametrize("kernel", [1, 3])
def test_blurring_first_equals_blur_pooling_inside_the_borders(kernel):
    conv = nn.Conv2d(4, 5, kernel, stride=2, padding=kernel // 2)
    dense = copy.deepcopy(conv)
    dense.stride = 1, 1
    network = nn.Sequential(conv)
    add_preblur(network)
    maps = torch.randn(2, 4, 12, 12)
    inside = ..., slice(1, -1), slice(1, -1)
    torch.testing.assert_close(network(maps)[inside], Binomial(2)(dense(maps))[inside])


def test_features_move_less_under_a_shift():
    theirs = scrambled("resnet18")
    ours = wcnn.create_model("resnet18-preblur", 10).eval()
    ours.load_state_dict(theirs.state_dict())
    images = dead_leaves(8, 100)

    def movement(model):
        first, second = model(images[..., 4:]), model(images[..., :-4])
        return (first - second).norm() / (first - first.mean(dim=0)).norm()

    assert movement(ours) < 0.7 * movement(theirs)


def test_timms_networks_are_not_offered_with_it():
    with pytest.raises(wcnn.WcnnError, match="have that blur"):
        wcnn.create_model("mobilenetv3_small_100-preblur")


@pytest.mark.slow
def test_it_exports_quantises_and_builds(colours, tmp_path, rtx):
    model = scrambled("resnet18-preblur-cwcnn", 3)
    plain = tmp_path / "m.onnx"
    export_model(model, plain, ExportOptions(input_size=96, form="separable"))
    proto = onnx.load(plain)
    stock_multiply_adds = 333_300_000
    assert count_graph(proto, (96, 96)).multiply_adds < stock_multiply_adds
    int8 = {"precision": "int8", "calibration": colours}
    with pytest.warns(wcnn.WcnnWarning):
        export_model(plain, tmp_path / "m.engine", ExportOptions(engine="trt-rtx", **int8))


def test_card_v3():
    card = CARD.decode((SAMPLES / "v3/card.json").read_text(), "card.json")
    assert card.spec.name == "test_resnet-preblur"
    assert (card.training.recipe, card.training.unlabelled) == ("steady", 6)
    assert any(isinstance(layer, Binomial) for layer in build_model(card.spec).modules())
