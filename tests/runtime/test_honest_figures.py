"""What the bench must not claim: from copies, of a lost class, or of a model with one answer."""

import json
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import wcnn
from tests.pictures import save, scene, write_exposures
from tests.support import fails, run, succeeds, write_images
from tests.toy_models import RGB, colour_model, constant_model, jumpy_model, linear_model
from wcnn_runtime import BenchOptions, benchmark, estimate_quality, load_results
from wcnn_runtime.cli.bench import bench
from wcnn_runtime.metrics.intervals import grouped_share, proportion
from wcnn_runtime.metrics.perturbations import perturbations_for
from wcnn_runtime.metrics.rare_classes import lost_classes
from wcnn_runtime.metrics.rendering import ViewRenderer

QUICK = ("--batch", 1, "--runs", 5, "--perturb", "noise")


def measure(models, data):
    return benchmark(models, BenchOptions(data=data, batches=1, runs=5, perturb="noise"))


@given(st.lists(st.booleans(), min_size=1, max_size=30), st.integers(1, 9))
def test_repeating_each_image_narrows_no_interval(marks, times):
    found = grouped_share(np.repeat(marks, times), np.arange(len(marks)).repeat(times))
    wanted = proportion(np.mean(marks), len(marks))
    assert (found.low, found.high) == pytest.approx((wanted.low, wanted.high))


def test_every_interval_counts_copies_once(tmp_path):
    data = write_exposures(tmp_path / "data", RGB, pieces=5, each=1)
    models = jumpy_model(tmp_path / "a.onnx"), colour_model(tmp_path / "b.onnx")
    once = measure(models, data)
    for file, k in ((file, k) for file in list(data.glob("*/*")) for k in range(9)):
        shutil.copy(file, file.with_stem(f"{file.stem}-again{k}"))
    repeated = measure(models, data)
    assert (repeated.data.images, repeated.data.groups) == (150, 15)
    figures = (
        lambda model: model.quality.top1,
        lambda model: model.quality.mean_recall,
        lambda model: model.quality.classes[0].recall,
        lambda model: model.quality.sure_curve[0].top1,
        lambda model: model.comparison.top1_difference,
    )
    for figure in figures:
        few, many = (figure(results.models[1]) for results in (once, repeated))
        assert (many.low, many.high) == pytest.approx((few.low, few.high))


def test_test_images_with_a_near_copy_in_train_are_left_out_and_counted(tmp_path):
    write_exposures(tmp_path / "data/test", ["red"], pieces=6, each=2)
    for k in (0, 1):
        save(scene(k).transpose(Image.Transpose.ROTATE_90), tmp_path / f"data/train/red/{k}.jpg")
    model = colour_model(tmp_path / "m.onnx")
    data = measure(model, tmp_path / "data").data
    assert (data.images, data.groups, data.left_out, data.available) == (8, 4, 4, 8)
    assert measure(model, tmp_path / "data/test").data.images == 12


@pytest.mark.parametrize(
    ("classes", "had", "has", "is_lost"),
    [(2, 5, 0, True), (2, 3, 1, True), (2, 4, 2, False), (1000, 1, 0, False), (1000, 5, 0, True)],
)
def test_losing_most_of_a_small_class_is_a_loss(classes, had, has, is_lost):
    truth = np.array([1] * had + [0] * 200)
    after = np.array([1] * has + [0] * (200 + had - has))
    assert lost_classes(truth, truth, after, classes, np.arange(len(truth))) == [1] * is_lost


def test_a_model_with_one_answer_is_not_praised_and_passes_no_gate(colours, tmp_path):
    models = jumpy_model(tmp_path / "a.onnx"), constant_model(tmp_path / "b.onnx")
    gates = "--skip-baseline", "--max-flip-rate", 1
    told = run(bench, *models, "--data", colours / "train", *QUICK, *gates)
    assert (told.exit_code, "Cannot tell whether b is steadier" in told.stdout) == (3, True)
    assert "b gave the same answer, 'red', throughout" in told.stdout
    assert "b is unfit to ship: it never finds 'green', 'blue'" in told.stdout


def tinted(folder, counts):
    random = np.random.default_rng(0)
    for channel, count in enumerate(counts):
        for k in range(count):
            pixels = random.integers(0, 100, (16, 16, 3)) + 150 * np.eye(3)[channel]
            save(Image.fromarray(pixels.astype(np.uint8)), folder / f"{channel}-{k}.png")
    return folder


def losses(baseline, candidate, data):
    options = BenchOptions(data=data, perturb="noise")
    return estimate_quality(candidate, options, baseline=estimate_quality(baseline, options)).losses


def test_without_labels_a_class_is_the_baselines_answer(tmp_path):
    good = colour_model(tmp_path / "a.onnx")
    blind = linear_model(tmp_path / "b.onnx", np.diag([1, 1, 0]), [0, 0, -9])
    lost = losses(good, blind, tinted(tmp_path / "a", [60, 60, 2]))
    assert lost == ["sure answers of 'blue' changed"]
    untested = ["untested on 'blue', for lack of images"]
    assert losses(good, blind, tinted(tmp_path / "b", [60, 60])) == untested


def test_changed_answers_are_a_loss_even_for_a_model_that_any_shift_upsets(tmp_path):
    weights = np.random.default_rng(0).normal(size=(2, 3, 3, 16, 16))
    weights -= weights.mean(axis=(3, 4), keepdims=True)
    first = linear_model(tmp_path / "a.onnx", weights[0])
    second = linear_model(tmp_path / "b.onnx", weights[0] + 0.6 * weights[1])
    overall, of_sure = losses(first, second, tinted(tmp_path / "data", [90]))
    assert overall.endswith("% of the answers changed")
    assert of_sure.startswith("sure answers of")


@pytest.mark.parametrize("name", ["noise", "shake"])
@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_grey_pictures_get_grey_noise(name, mode):
    renderer = ViewRenderer(scene(0).convert(mode).convert("RGB"), wcnn.Preprocessing(size=32), 4)
    start, *_, last = perturbations_for([name], 4)[0].views(renderer)
    assert (last != start).mean() > 0.8
    assert (np.ptp(last, axis=2).max() == 0) == (mode == "L")


@pytest.mark.parametrize("flag", ["--max-shift", "--runs"])
def test_zero_does_not_stand_for_the_default(colours, tmp_path, flag):
    fails(bench, colour_model(tmp_path / "m.onnx"), "--data", colours, flag, 0, saying=flag)


def test_results_hold_no_picture_name_or_path_unless_asked(tmp_path):
    data = write_images(tmp_path / "alice/scans", [f"patient-{k}.png" for k in range(9)])
    clips = write_images(tmp_path / "films", [f"patient-9/{k}.png" for k in range(3)])
    files = tmp_path / "r.json", tmp_path / "r.html"
    flags = ["--data", data, "--video", clips, *QUICK, "--json", files[0], "--html", files[1]]
    model = jumpy_model(tmp_path / "m.onnx")
    succeeds(bench, model, *flags)
    for file, private in ((f, p) for f in files for p in ("patient", "/9j/4", "alice", tmp_path)):
        assert str(private) not in file.read_text()
    succeeds(bench, model, *flags, "--examples", 1)
    assert len(load_results(files[0]).models[0].quality.least_steady) == 1
    assert json.loads(files[0].read_text())["clips"][0]["name"] == "films/patient-9"


def test_stable_accuracy_punishes_errors_and_flips_and_counts_each_class_alike(tmp_path):
    data = tmp_path / "data"
    for channel, count in enumerate((8, 1, 1)):
        for k in range(count):
            pixels = np.random.default_rng([channel, k]).integers(0, 100, (40, 40, 3))
            pixels[..., channel] += 150
            save(Image.fromarray(pixels.astype(np.uint8)), data / RGB[channel] / f"{k}.png")
    models = [
        make(tmp_path / f"{make.__name__}.onnx")
        for make in (colour_model, jumpy_model, constant_model)
    ]
    results = benchmark(models, BenchOptions(data=data, batches=1, runs=5, quick=True))
    colour, jumpy, constant = (model.quality for model in results.models)
    assert colour.stable_accuracy.value == 1 > colour.stable_accuracy.low
    assert jumpy.stable_accuracy.value == 0 < jumpy.top1.value
    assert constant.stable_accuracy.value == pytest.approx(1 / 3)
