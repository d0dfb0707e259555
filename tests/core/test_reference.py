"""Agreement with numbers from the paper's authors."""

import json

import numpy as np
import pytest
import torch

import wcnn
from tests.support import shared
from wcnn.wavelets.filters import band_filters
from wcnn.wavelets.packets import ALEXNET_PACKETS, RESNET_PACKETS

PACKETS = {"resnet": RESNET_PACKETS, "alexnet": ALEXNET_PACKETS}


def assert_matches(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-4)


def order_of(cells, reference_cells):
    listed = [tuple(cell) for cell in reference_cells.tolist()]
    return [listed.index(cell) for cell in cells]


@pytest.mark.parametrize("packets", PACKETS.values(), ids=PACKETS)
def test_filters(packets):
    reference = np.load(shared(f"reference/filters_j{packets.depth}.npz"))
    assert_matches(band_filters(packets.depth), reference["phi"])
    order = order_of(packets.cells, reference["cells"])
    assert_matches(packets.kernels(), reference["filters"][order])


@pytest.mark.parametrize("family", PACKETS)
def test_groups(family):
    groups = json.loads(shared("reference/selection.json").read_text())[family]["groups"]
    expected = {
        output: ({tuple(cell) for cell in group["cells"]}, group["reg_weight"])
        for group in groups
        for output in group["outputs"]
    }
    ours = enumerate(PACKETS[family].channel_groups)
    assert {k: (set(group.cells), group.penalty_weight) for k, group in ours} == expected


def reference_gabor(name):
    family = "alexnet" if name.startswith("alexnet") else "resnet"
    reference = np.load(shared(f"reference/stem_{family}.npz"))
    gabor = wcnn.create_model(name, 2).gabor
    state = {
        "block.colour": reference["mu"][None],
        "block.mix": reference["mix"][:, order_of(PACKETS[family].cells, reference["cells"])],
        "norm.bias": reference["bias"],
    }
    if family == "resnet":
        state |= {
            "norm.weight": reference["gamma"],
            "norm.running_mean": reference["running_mean"],
            "norm.running_var": reference["running_var"],
            "norm.running_power": reference["running_var"],
            "norm.num_batches_tracked": np.array(0),
        }
    gabor.load_state_dict({key: torch.tensor(state[key]) for key in gabor.state_dict()})
    return gabor.eval().requires_grad_(False), reference


@pytest.mark.parametrize("backbone", ["resnet18", "alexnet"])
@pytest.mark.parametrize(
    ("variant", "output"),
    [
        ("wcnn", "out_real"),
        ("cwcnn", "out_complex"),
        ("blur-wcnn", "out_blur_real"),
        ("blur-cwcnn", "out_blur_complex"),
        ("gaborblur-wcnn", "out_blur_real"),
        ("freeblur-wcnn", "out_real"),
    ],
)
def test_stems(backbone, variant, output):
    gabor, reference = reference_gabor(f"{backbone}-{variant}")
    assert_matches(gabor(torch.tensor(reference["x"])), reference[output])


@pytest.mark.parametrize(("stem", "output"), [("wcnn", "real"), ("cwcnn", "complex")])
def test_stems_in_training(stem, output):
    gabor, reference = reference_gabor(f"resnet18-{stem}")
    assert_matches(gabor.train()(torch.tensor(reference["x"])), reference[f"out_{output}_train"])
    if stem == "cwcnn":
        assert_matches(gabor.norm.running_power, reference["running_var_after_bn0"])


def test_penalty():
    gabor, reference = reference_gabor("alexnet-cwcnn")
    assert gabor.block.penalty().item() == pytest.approx(float(reference["penalty"]), rel=1e-5)
