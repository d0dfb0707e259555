import copy
import subprocess
import sys

import pytest
import torch
import torchvision
from hypothesis import given
from hypothesis import strategies as st

import wcnn
from tests.support import relative_error, scrambled
from wcnn.nn.blur import AdaptiveBlur, Blur
from wcnn.spec import parse_name


def test_the_list_of_models():
    names = wcnn.list_models()
    assert len(names) == len(set(names)) == 8 + 3 * 16
    assert {"alexnet-cwcnn", "resnet34-blur-wcnn", "resnet18-adaptive-cwcnn", "resnet50"} < set(
        names
    )
    assert [parse_name(name).name for name in names] == names


@given(
    st.text(max_size=20)
    | st.lists(
        st.sampled_from(["resnet18", "alexnet", "blur", "adaptive", "wcnn", "cwcnn", "cnn", ""]),
        max_size=4,
    ).map("-".join)
)
def test_a_name_is_listed_or_refused(name):
    if name in wcnn.list_models():
        assert parse_name(name).name == name
    else:
        with pytest.raises(wcnn.WcnnError, match="unknown model"):
            parse_name(name)


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("resnet18_cwcnn", {}, "Did you mean resnet18-cwcnn"),
        ("resnet18", {"blur_size": 5}, "needs a model with blur"),
        ("resnet18-shortcutblur", {"blur_size": 5}, "needs a model with blur"),
        ("resnet18-blur", {"blur_size": 8}, "from 1 to 7"),
        ("resnet18", {"colour_mix": "per-channel"}, "needs a twin"),
        ("resnet18", {"num_classes": 0}, "0 classes"),
    ],
)
def test_impossible_models_are_refused(name, options, words):
    with pytest.raises(wcnn.WcnnError, match=words):
        wcnn.create_model(name, **options)


@pytest.mark.parametrize("name", ["alexnet", "resnet18", "resnet34", "resnet50"])
def test_stock_networks_are_torchvisions(name):
    ours, theirs = scrambled(name), torchvision.models.get_model(name, num_classes=10).eval()
    theirs.load_state_dict(ours.state_dict())
    images = torch.randn(2, 3, 64, 70)
    with torch.no_grad():
        assert relative_error(ours(images), theirs(images)) < 1e-5


@pytest.mark.parametrize("name", wcnn.list_models())
def test_every_stem_has_the_shapes_of_torchvisions(name):
    with torch.device("meta"):
        model = wcnn.create_model(name, 5)
        stock = torchvision.models.get_model(model.spec.backbone)
        stem = (
            stock.features[:3]
            if "alexnet" in name
            else torch.nn.Sequential(stock.conv1, stock.maxpool)
        )
        for size in [(223, 223), (225, 231), (227, 226)]:
            images = torch.empty(2, 3, *size)
            assert model.stem(images).shape == stem(images).shape


@pytest.mark.parametrize(
    ("name", "in_gabor", "elsewhere"),
    [
        ("resnet18-wcnn", 0, 0),
        ("resnet18-blur-wcnn", 1, 7),
        ("resnet18-gaborblur-wcnn", 1, 0),
        ("resnet18-freeblur-wcnn", 0, 7),
        ("resnet18-adaptive-cwcnn", 0, 7),
        ("alexnet-blur-wcnn", 2, 4),
    ],
)
def test_where_the_blur_goes(name, in_gabor, elsewhere):
    with torch.device("meta"):
        model = wcnn.create_model(name)
    places = [n for n, module in model.named_modules() if isinstance(module, Blur | AdaptiveBlur)]
    assert sum(place.startswith("gabor") for place in places) == in_gabor
    assert len(places) == in_gabor + elsewhere


@pytest.mark.parametrize("name", ["resnet18-shortcutblur-cwcnn", "resnet18-adaptive-wcnn"])
def test_types_layouts_and_copies(name):
    model, images = scrambled(name).requires_grad_(False), torch.randn(2, 3, 32, 32)
    expected = model(images)
    assert torch.equal(copy.deepcopy(model)(images), expected)
    for dtype, tolerance in ((torch.float64, 1e-5), (torch.float16, 2e-2)):
        logits = copy.deepcopy(model).to(dtype)(images.to(dtype))
        assert logits.dtype == dtype
        assert relative_error(logits, expected) < tolerance
    with torch.autocast("cpu", torch.bfloat16):
        assert relative_error(model(images).float(), expected) < 0.1
    last = torch.channels_last
    assert (
        relative_error(model.to(memory_format=last)(images.to(memory_format=last)), expected) < 1e-5
    )


def test_autocast_leaves_the_wavelets_in_float32():
    block, images = scrambled("resnet18-cwcnn").gabor.block, torch.randn(2, 3, 32, 32) + 2
    expected = block(images)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(block(images), expected)


@pytest.mark.slow
def test_torch_compile_takes_the_whole_twin_as_one_graph():
    model, images = scrambled("resnet18-blur-cwcnn").train(), torch.randn(4, 3, 64, 64)
    reference = copy.deepcopy(model)
    # aot_eager traces forward and backward as Inductor does, but needs no C++ compiler.
    for network in (torch.compile(model, backend="aot_eager", fullgraph=True), reference):
        network(images).square().sum().backward()
    assert relative_error(model.gabor.block.colour.grad, reference.gabor.block.colour.grad) < 1e-2
    torch.testing.assert_close(model.gabor.norm.running_power, reference.gabor.norm.running_power)


@pytest.mark.parametrize("name", ["resnet18-cwcnn", "resnet18-wcnn", "alexnet-cwcnn"])
def test_featureless_batches_give_finite_gradients(name):
    torch.manual_seed(0)
    model = wcnn.create_model(name, 2)
    # The CPU emulates half precision slowly, so under autocast only the stem is run.
    for autocast, part in (
        (None, model),
        (torch.bfloat16, model.stem),
        (torch.float16, model.stem),
    ):
        for level in (0.0, -2.1):
            model.zero_grad()
            with torch.autocast("cpu", autocast, enabled=autocast is not None):
                outputs = part(torch.full((2, 3, 64, 64), level))
            ((outputs.float() - 1).square().mean() + model.penalty()).backward()
            assert all(parameter.grad.isfinite().all() for parameter in model.gabor.parameters())
            assert all(p.grad.isfinite().all() for p in model.parameters() if p.grad is not None)


def test_importing_loads_no_torch():
    code = (
        "import sys, wcnn, wcnn_runtime, wcnn_export.cli, wcnn_training.cli; wcnn.list_models()\n"
    )
    code += "assert 'torch' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
