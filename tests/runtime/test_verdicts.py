"""A verdict or a gate claims no more than was tested, and finished work is kept."""

import json
import re
import shutil

import numpy as np
import onnx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace
from PIL import Image

import wcnn
from tests.support import SAMPLES, fails, noise_image, run, succeeds, write_images
from tests.toy_models import colour_model, jumpy_model, linear_model, strided_model
from wcnn.data.datasets import read_labelled_images
from wcnn.data.seen import hash_files, record_seen
from wcnn_export.graph import card_of, with_card
from wcnn_runtime import BenchOptions, benchmark, load_results, save_results
from wcnn_runtime.bench import benchmark as benchmarking
from wcnn_runtime.cli.bench import bench
from wcnn_runtime.metrics.intervals import Estimate, clear_losses
from wcnn_runtime.metrics.matching import renderer_like
from wcnn_runtime.metrics.rendering import Pose, ViewRenderer
from wcnn_runtime.report.sentences import conditions, findings
from wcnn_runtime.results import FlipChange

QUICKLY = ["--batch", 1, "--runs", 5, "--quick"]
NO_WORSE = ["--no-worse", "--time-margin", 1e6]


def measure(models, data, **options):
    return benchmark(models, BenchOptions(data=data, batches=1, runs=5, **options))


def plain_images(folder, **colours):
    for name, listed in colours.items():
        (folder / name).mkdir(parents=True)
        for number, colour in enumerate(listed):
            # Each of its own size, so that none is a copy of another.
            Image.new("RGB", (16, 16 + number), colour).save(folder / name / f"{number}.png")
    return folder


def gate(results, folder, *flags):
    save_results(results, folder / "r.json")
    return run(bench, folder / "r.json", *flags)


@pytest.mark.parametrize("order", [("good", "bad"), ("bad", "good")])
def test_a_class_that_loses_what_another_gains_is_named_and_fails(tmp_path, order):
    """Both models get 30 of 40 right. The second lists its classes in either order."""
    greys = [(level,) * 3 for level in (60, 120, 200)]
    data = plain_images(tmp_path / "d", good=greys[:2] * 10, bad=greys[1:] * 10)
    rows = {"good": [0, 0, 0], "bad": [1, 1, 1]}
    first = linear_model(tmp_path / "a.onnx", [*rows.values()], [0, -2], classes=list(rows))
    bias = [2 * (name == "bad") for name in order]
    second = linear_model(tmp_path / "b.onnx", [rows[n] for n in order], bias, classes=order)
    results = measure([first, second], data, quick=True)
    assert [model.quality.top1.value for model in results.models] == [0.75, 0.75]
    (finding,) = findings(results)
    assert finding.headline.endswith("it has a lower recall of 'good'.")
    assert (finding.verdict, "'good' -50.0 points" in finding.evidence) == ("mixed", True)
    told = gate(results, tmp_path, *NO_WORSE)
    assert told.exit_code == 3
    assert "b: 50.00 points lower recall of 'good' than a" in told.stderr
    assert gate(results, tmp_path, *NO_WORSE, "--top1-margin", 50).exit_code == 0


def test_the_class_test_allows_for_the_number_of_classes():
    assert clear_losses({0: 6}, {}) == [0]  # 1 in 64
    assert clear_losses({0: 5}, {}) == []
    assert clear_losses({0: 6, 1: 9}, {1: 9}) == []
    # Classes that hardly differ cannot be clear, and so take nothing from one that is.
    assert clear_losses({0: 10} | dict.fromkeys(range(1, 1000), 1), {}) == [0]
    assert clear_losses({0: 20_000}, {0: 19_000}) == [0]
    random = np.random.default_rng(0)
    equals = [
        [dict(enumerate(row.tolist())) for row in random.poisson(4, (2, 1000))] for _ in range(40)
    ]
    assert sum(bool(clear_losses(*pair)) for pair in equals) <= 2


@settings(max_examples=5)
@given(classes=st.sampled_from([2, 7, 1000]), seed=st.integers(0, 99), size=st.integers(8, 20))
def test_a_copy_gets_no_verdict(tmp_path_factory, classes, seed, size):
    folder = tmp_path_factory.mktemp("copy")
    random = np.random.default_rng(seed)
    names = [f"c{k}" for k in range(classes)]
    weights = random.normal(size=(classes, 3, size, size))
    model = linear_model(folder / "a.onnx", weights, classes=names, size=size)
    data = write_images(folder / "d", [f"{random.choice(names)}/{k}.png" for k in range(25)])
    copy = shutil.copy(model, folder / "b.onnx")
    results = measure([model, copy], data, perturb="shift,noise,shake", quick=True, seed=seed)
    assert results.models[0].quality.flip_rate.value > 0
    (finding,) = findings(results)
    assert finding.headline == (
        "Cannot tell whether b is steadier than a; accuracy shows no clear difference."
    )
    assert gate(results, folder, *NO_WORSE, "--top1-margin", 0, "--flip-margin", 0).exit_code == 0


@pytest.mark.parametrize("mean", ["cannot tell", "steadier"])
def test_a_loss_under_one_perturbation_is_named_and_fails(colours, tmp_path, mean):
    models = [colour_model(tmp_path / "a.onnx"), colour_model(tmp_path / "b.onnx")]
    results = measure(models, colours, perturb="subpixel,noise")
    first, second = results.models
    changes = {
        name: FlipChange(
            difference=Estimate(value, value - 0.01, value + 0.01), ratio=None, verdict=v
        )
        for name, value, v in (("subpixel", -0.04, "steadier"), ("noise", 0.03, "less steady"))
    }
    compared = replace(second.comparison, perturbations=changes, verdict=mean)
    results = replace(results, models=[first, replace(second, comparison=compared)])
    (finding,) = findings(results)
    assert "b is steadier than a under subpixel, but less steady under noise;" in finding.headline
    assert finding.verdict == "mixed"
    told = gate(results, tmp_path, *NO_WORSE)
    assert told.exit_code == 3
    assert "3.00 points more flips under noise than a" in told.stderr


def test_more_flicker_on_a_clip_is_named_and_fails(tmp_path):
    clip = write_images(tmp_path / "clip", [f"{k}.png" for k in range(150)], (16, 16))
    steady = linear_model(tmp_path / "a.onnx", np.zeros((3, 3)), [1, 0, 0])
    told = run(
        bench, steady, jumpy_model(tmp_path / "b.onnx"), "--video", clip, *QUICKLY[:4], *NO_WORSE
    )
    assert told.exit_code == 3
    assert "It flickers more on 'clip'." in told.stdout
    assert "more flicker on clip than a" in told.stderr


@pytest.mark.parametrize("flags", [[], ["--limit", 1]])
def test_a_class_without_images_is_named(tmp_path, flags):
    data = plain_images(
        tmp_path / "d", red=["red"] * 2, green=[], blue=[] if not flags else ["blue"]
    )
    model = colour_model(tmp_path / "m.onnx")
    saved = ["--json", tmp_path / "r.json"]
    told = run(bench, model, "--data", data, *QUICKLY, *flags, *saved, "--min-recall", 90)
    assert told.exit_code == 3
    untested = load_results(tmp_path / "r.json").models[0].quality.untested_classes
    assert len(untested) == 2
    assert "green" in untested
    assert re.search("There were no images of .*'green'", told.stdout)
    assert re.search("Gate failed: m: there was no image of .*'green'", told.stderr)


@pytest.fixture(scope="module")
def blobs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("blobs")
    for seed in range(60):
        noise_image(seed, (9, 8)).resize((180, 160), Image.Resampling.BICUBIC).save(
            folder / f"{seed}.png"
        )
    return folder


@pytest.mark.parametrize("shrinks", [(1, 2), (3, 1)])
def test_one_network_behind_a_downscale_is_no_steadier(blobs, tmp_path, shrinks):
    models = [strided_model(tmp_path / f"{k}.onnx", shrink=k) for k in shrinks]
    results = measure(models, blobs, perturb="shift,subpixel,noise", quick=True, mean=0.5, std=0.25)
    first, second = (model.quality for model in results.models)
    for name, curve in first.kl_curves.items():
        assert second.kl_curves[name][-1].value == pytest.approx(curve[-1].value, rel=0.35), name
    assert findings(results)[0].verdict == "cannot tell"
    assert f"Pixels are those of {shrinks[0]}; all models" in " ".join(conditions(results))
    older = replace(results, data=replace(results.data, same_movement=False))
    assert "favours a larger input" in " ".join(conditions(older))


@pytest.mark.parametrize(
    "other",
    [
        {"size": 100},
        {"size": 24},
        {"size": 48, "crop_fraction": 0.7},
        {"size": (40, 90), "whole_frame": True},
        {"size": 80, "margin": 16},
    ],
)
def test_every_model_sees_the_same_movement(other):
    """Red and green rise along the two axes, so their means say where a view lies."""
    rows, cols = np.mgrid[:240, :240]
    dither = np.random.default_rng(0).uniform(0, 8, (240, 240, 3))  # or rounding would bias them
    image = Image.fromarray((np.dstack([rows, cols, 0 * rows]) + dither).astype(np.uint8))
    baseline = ViewRenderer(image, wcnn.Preprocessing(size=48), 4)

    def movements(renderer):
        def place(view):
            margin = len(view) // 4
            return view[margin:-margin, margin:-margin, :2].mean(axis=(0, 1))

        shifted = place(renderer.window(8, 5)) - place(renderer.window())
        return [*shifted, *(place(renderer.frame(Pose(-3, 4))) - place(renderer.frame(Pose())))]

    expected = np.array([4, 2.5, -3, 4]) * 240 / 52
    assert movements(baseline) == pytest.approx(expected, abs=0.3)
    renderer = renderer_like(baseline, image, wcnn.Preprocessing(**other))
    assert movements(renderer) == pytest.approx(expected, abs=0.3)


@pytest.mark.parametrize("given", ["red/0.png", "red", "."])
def test_one_image_runs_and_has_no_interval(tmp_path, given):
    data = write_images(tmp_path / "d", ["red/0.png"], (20, 20))
    models = jumpy_model(tmp_path / "a.onnx"), colour_model(tmp_path / "b.onnx")
    files = ["--json", tmp_path / "r.json", "--html", tmp_path / "r.html"]
    told = succeeds(bench, *models, "--data", data / given, *QUICKLY, *files).stdout
    assert "[" not in told.partition("Time and memory")[0]
    assert not re.search(r"points \[", told + (tmp_path / "r.html").read_text())
    stored = load_results(tmp_path / "r.json").models[0].quality.flip_rate
    assert stored.high - stored.low > 0.7


@pytest.mark.parametrize("flag", ["--min-top1", "--min-recall"])
def test_a_gate_that_needs_labels_is_refused_before_the_work(blobs, tmp_path, monkeypatch, flag):
    monkeypatch.delattr(benchmarking, "measure_speeds")
    model = colour_model(tmp_path / "m.onnx")
    fails(bench, model, "--data", blobs, flag, 50, saying="need labels")


@pytest.mark.parametrize("share", [0.25, 0.5, 0.9])
def test_the_unseen_part_leaves_out_what_any_model_learned_from(tmp_path, share):
    names = [f"{colour}/{k}.png" for colour in ("red", "green") for k in range(20)]
    data = write_images(tmp_path / "d", names)
    images = read_labelled_images(data)
    proto = onnx.load(taught := colour_model(tmp_path / "taught.onnx"))
    seen = record_seen([hash_files(images.files[::2], data)], None)
    onnx.save(with_card(proto, replace(card_of(proto), seen=seen)), taught)
    results = measure(
        [colour_model(tmp_path / "m.onnx"), taught], data, test_share=share, quick=True
    )
    assert results.models[1].seen_images == 0 < results.data.left_out
    assert results.data.images + results.data.left_out == 40 * share
    assert f"less {results.data.left_out} learned from" in " ".join(conditions(results))


def test_a_late_failure_saves_what_was_finished_and_replaces_nothing(tmp_path):
    data = write_images(tmp_path / "d", [f"red/{k:02}.png" for k in range(40)])
    models = colour_model(tmp_path / "a.onnx"), jumpy_model(tmp_path / "b.onnx")
    flags = [*models, "--data", data, *QUICKLY, "--json", tmp_path / "r.json"]
    (data / "red/39.png").write_bytes(b"torn")
    told = fails(bench, *flags, saying="39.png: damaged")
    assert "Unfinished, on the first images only" in told.stdout
    partial = load_results(tmp_path / "r.json")
    assert partial.data.images == 32
    fails(bench, tmp_path / "r.json", "--no-worse", saying="unfinished")
    succeeds(bench, *flags, "--skip-bad")
    fails(bench, *flags, saying="39.png: damaged")
    assert load_results(tmp_path / "r.json").data.skipped == 1
    assert "could not be read" in load_results(tmp_path / "r.unfinished.json").unfinished


def test_a_bad_clip_does_not_cost_the_evaluation(colours, tmp_path):
    clip = write_images(tmp_path / "clip", [f"{k}.png" for k in range(5)])
    (clip / "4.png").write_bytes(b"torn")
    flags = [colour_model(tmp_path / "m.onnx"), "--data", colours, "--video", clip, *QUICKLY]
    fails(bench, *flags, "--json", tmp_path / "r.json", saying="4.png")
    assert load_results(tmp_path / "r.json").models[0].quality.top1.value == 1


def test_unfinished_results_v3():
    stored = json.loads((SAMPLES / "v3/results.json").read_text())
    results = load_results(SAMPLES / "v3/results.json")
    assert (results.data.groups, results.unfinished) == (results.data.images, stored["unfinished"])
    assert conditions(results)[0].startswith("Unfinished: ")


def test_other_files_and_skipped_clips_are_counted(tmp_path):
    data = write_images(tmp_path / "d", ["red/0.png", "red/1.png", "red/a.dng", "red/b.mp4"])
    (tmp_path / "torn.mp4").write_bytes(b"torn")
    clips = [
        "--video",
        tmp_path / "torn.mp4",
        "--video",
        write_images(tmp_path / "v", ["0.png", "1.png"]),
    ]
    flags = ["--data", data, *clips, "--skip-bad", *QUICKLY, "--json", tmp_path / "r.json"]
    told = succeeds(bench, colour_model(tmp_path / "m.onnx"), *flags).stdout
    results = load_results(tmp_path / "r.json")
    assert (results.data.ignored, results.skipped_clips) == (2, ["torn"])
    assert "2 other files ignored" in told
    assert "1 damaged clips were skipped: 'torn'" in told
