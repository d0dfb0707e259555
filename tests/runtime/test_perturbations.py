"""Perturbations beyond the paper's shifts, and images without labels."""

import numpy as np
import pytest
from PIL import Image

from tests.support import fails, noise_image, succeeds, write_images
from tests.toy_models import colour_model, jumpy_model
from wcnn import Preprocessing
from wcnn.data.transforms import with_margin
from wcnn_runtime import BenchOptions, benchmark, load_results
from wcnn_runtime.cli.bench import bench
from wcnn_runtime.metrics.perturbations import PERTURBATIONS, perturbations_for
from wcnn_runtime.metrics.rendering import ViewRenderer

KIND = Preprocessing(size=96, crop_fraction=0.75)
QUICKLY = ["--batch", 1, "--runs", 5]


def steps(name, image, kind=KIND, seed=(0, 0)):
    scene = ViewRenderer(image, kind, 8, seed)
    each = perturbations_for([name], 8)[-1]
    return np.array([each.start(scene), *each.render(scene)], dtype=float)


def spot(row, col):
    rows, cols = np.mgrid[:512, :512]
    return Image.fromarray(
        np.uint8(250 * np.exp(-((rows - row) ** 2 + (cols - col) ** 2) / 200))
    ).convert("RGB")


def places(views):
    """Of the spot, from the view's centre, as complex numbers."""
    rows, cols = np.mgrid[:96, :96] - 47.5
    return (views[..., 0] * (cols + 1j * rows)).sum(axis=(1, 2)) / views[..., 0].sum(axis=(1, 2))


def test_geometry():
    moves = [places(steps("subpixel", spot(256, 256), seed=(0, k))) for k in range(2)]
    for path in moves:
        np.testing.assert_allclose(abs(path - path[0]), np.linspace(0, 8, 8), atol=0.03)
    assert abs(moves[0][-1] - moves[1][-1]) > 1
    zoomed, turned = (places(steps(name, spot(256, 376))) for name in ("zoom", "rotate"))
    np.testing.assert_allclose(zoomed / zoomed[0], np.linspace(1, 1.04, 5), atol=1e-3)
    np.testing.assert_allclose(
        abs(np.angle(turned / turned[0], deg=True)), np.linspace(0, 2, 5), atol=0.05
    )


def test_levels():
    grey = Image.new("RGB", (200, 200), (100, 100, 100))
    np.testing.assert_allclose(steps("noise", grey).std(axis=(1, 2, 3)), [0, 2, 4, 6, 8], atol=0.1)
    assert abs(steps("brightness", grey).mean(axis=(1, 2, 3)) - 100).tolist() == [0, 5, 10, 15, 20]
    assert steps("shake", grey)[-1].std() == pytest.approx(4, abs=0.1)
    views = steps("jpeg", noise_image(size=(128, 128)))
    assert (np.diff(abs(views - views[0]).mean(axis=(1, 2, 3))) > 0).all()


@pytest.mark.parametrize("name", ["shift", "subpixel", "zoom", "rotate", "brightness"])
@pytest.mark.parametrize("share", [0.75, 1])
def test_a_locked_model_sees_the_same_scenes(name, share):
    image = noise_image(size=(60, 40)).resize((300, 200), Image.Resampling.BICUBIC)
    kind = Preprocessing(size=96, crop_fraction=share)
    plain, wide = steps(name, image, kind), steps(name, image, with_margin(kind, 16))
    assert wide.shape[1:3] == (112, 112)
    assert abs(wide[:, 8:-8, 8:-8] - plain).mean() < 0.1


def test_each_gets_a_row_and_a_paired_verdict(colours, tmp_path):
    models = jumpy_model(tmp_path / "jumpy.onnx"), colour_model(tmp_path / "steady.onnx")
    flags = ["--data", colours / "train", "--perturb", ",".join(PERTURBATIONS), *QUICKLY]
    told = succeeds(
        bench, *models, *flags, "--json", tmp_path / "r.json", "--html", tmp_path / "p.html"
    )
    results = load_results(tmp_path / "r.json")
    jumpy, steady = results.models
    for name in PERTURBATIONS:
        assert f"{name}, up to" in told.stdout
        assert f"{name}, up to" in (tmp_path / "p.html").read_text()
        rate = jumpy.quality.perturbations[name].value
        assert steady.comparison.perturbations[name].difference.value == pytest.approx(-rate)
    assert steady.comparison.perturbations["subpixel"].verdict == "steadier"
    rates = [each.value for each in jumpy.quality.perturbations.values()]
    assert jumpy.quality.flip_rate.value == pytest.approx(np.mean(rates))
    usual = benchmark(models[0], BenchOptions(data=colours / "train", batches=1, runs=5))
    assert usual.models[0].quality.flip_rate == jumpy.quality.perturbations["shift"]


def test_flips_need_neither_labels_nor_class_names(tmp_path):
    folder = write_images(tmp_path / "flat", [f"{k}.png" for k in range(20)], size=(40, 40))
    models = [
        make(tmp_path / f"{make.__name__}.onnx", card=False) for make in (jumpy_model, colour_model)
    ]
    flags = [*models, "--data", folder, "--mean", 0.5, "--std", 0.25, *QUICKLY, "--limit", 15]
    told = succeeds(
        bench, *flags, "--json", tmp_path / "r.json", "--html", tmp_path / "p.html", "--details"
    )
    assert "is steadier than jumpy_model; accuracy needs labels" in told.stdout
    assert load_results(tmp_path / "r.json").models[0].quality.top1 is None
    fails(bench, tmp_path / "r.json", "--max-flip-rate", 1, saying="Gate failed")
    fails(bench, tmp_path / "r.json", "--min-top1", 50, saying="need labels")
    fails(bench, *flags, "--ten-crop", saying="needs labels")
    write_images(folder, ["cats/0.png"])
    fails(bench, *flags, saying="is in no class folder")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--perturb", "nois", "--data", "."], "one of shift, subpixel"),
        (["--perturb", "noise"], "--perturb needs --data"),
        (["--perturb", "noise", "--quick", "--data", "."], "add shift"),
    ],
)
def test_refusals(tmp_path, flags, words):
    fails(bench, colour_model(tmp_path / "m.onnx"), *flags, saying=words)
