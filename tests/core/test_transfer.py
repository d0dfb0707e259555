"""Weights moved to another form of their network."""

import pytest
import torch
from msgspec.structs import replace

import wcnn
from tests.support import relative_error, scrambled
from wcnn.nn.gabor import modulus
from wcnn.nn.models import build_model
from wcnn.nn.transfer import reordered_stem, transfer
from wcnn.spec import parse_name


def with_classes(name, *classes):
    model = wcnn.create_model(name, len(classes))
    model.card = replace(model.card, classes=classes)
    return model


def with_blurred_shortcuts(source, stem, images):
    model = build_model(replace(source.spec, stem=stem, downsampling="shortcutblur")).eval()
    model.card = replace(source.card, spec=model.spec)
    transfer(source, model, lambda: images)
    return model


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("resnet18", wcnn.make_twin),
        ("seresnet18", wcnn.make_twin),
        ("resnet18", lambda model, images: with_blurred_shortcuts(model, "cnn", images)),
    ],
)
def test_another_form_has_the_same_head(name, change):
    model = with_classes(name, "crane", "dog", "crane")
    changed = change(model, torch.randn(2, 3, 32, 32))
    for key in model.head_names():
        assert torch.equal(changed.get_parameter(key), model.get_parameter(key))


def test_a_name_that_two_rows_share_starts_anew():
    source = with_classes("test_resnet", "crane", "dog", "crane")
    model = with_classes("test_resnet", "dog", "crane")
    expected = torch.stack([source.net.fc.weight[1], model.net.fc.weight[1]])
    transfer(source, model, torch.empty)
    assert torch.equal(model.net.fc.weight, expected)


def test_a_position_embedding_that_is_not_square_is_resized():
    source, model = (
        build_model(replace(parse_name("test_vit", 2), image_size=size))
        for size in ((16, 64), (32, 64))
    )
    transfer(source, model, torch.empty)
    row = source.net.pos_embed[:, 1:]
    torch.testing.assert_close(model.net.pos_embed[:, 1:], row.repeat(1, 2, 1))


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


def test_without_blur_the_blurred_network_is_the_source():
    source, images = scrambled("resnet18"), torch.randn(2, 3, 45, 40)
    model = with_blurred_shortcuts(source, "cnn", images).requires_grad_(False)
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
    model = with_blurred_shortcuts(source, "cwcnn", images)
    assert relative_error(model.gabor(images).detach(), planted[:, 5:29]) < 1e-4
    assert torch.equal(model.conv1.weight, source.conv1.weight[[*range(5), *range(29, 64)]])
