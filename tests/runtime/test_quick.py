"""The smooth estimate of flips, and the quality-only measure."""

import shutil

import numpy as np
import pytest
from PIL import Image

import wcnn
from tests.pictures import save
from tests.toy_models import colour_model, constant_model, jumpy_model, linear_model
from wcnn_runtime import BenchOptions, benchmark, estimate_quality
from wcnn_runtime.metrics.smooth import (
    exceedances,
    near_ties,
    smooth_rates,
    step_exceedances,
    within_reach,
)
from wcnn_runtime.metrics.views import flip_rates


def test_it_pairs_each_change_with_each_lead():
    exceeded = exceedances(np.array([[0.5, -3.0], [0.0, 1.5]]), np.array([1.0, 2.0]))
    assert exceeded.tolist() == [[0.5, 0.5], [0.5, 0]]
    assert smooth_rates(exceeded, np.array([3, 7]), np.ones((10, 1)))[0] == pytest.approx(
        1.5 / 4 / 5 / 2
    )


def test_it_agrees_with_counted_flips_and_varies_less():
    counted, smooth = [], []
    for seed in range(40):
        random = np.random.default_rng(seed)
        centre = random.uniform(-10, 10, 500)
        steps = centre[:, None] + random.normal(0, 0.2, (500, 8))
        near = near_ties(abs(centre))
        counted.append(flip_rates(steps > 0, 1).mean())
        smooth.append(
            smooth_rates(step_exceedances(steps[near], abs(centre[near])), near, np.ones((500, 1)))[
                0
            ]
        )
    assert np.mean(smooth) == pytest.approx(np.mean(counted), rel=0.15)
    assert np.std(smooth) < np.std(counted)


@pytest.mark.parametrize("perturb", ["subpixel,shake,noise", "shift,zoom"])
def test_it_ranks_models_and_has_the_benchs_accuracy(colours, tmp_path, perturb):
    models = [jumpy_model(tmp_path / "a.onnx"), colour_model(tmp_path / "b.onnx")]
    options = BenchOptions(data=colours / "train", perturb=perturb, batches=1, runs=1)
    jumpy = estimate_quality(models[0], options)
    steady = estimate_quality(models[1], options, baseline=jumpy)
    assert steady.chance_steadier(jumpy) > 0.95
    assert jumpy.chance_steadier(steady) == jumpy.chance_steadier(jumpy) == 0
    assert list(jumpy.perturbations) == perturb.split(",")
    assert jumpy.flip_rate.value > 0.02
    assert steady.flip_rate.value == 0
    assert [jumpy.top1, steady.top1] == [m.quality.top1 for m in benchmark(models, options).models]


def test_it_names_a_lost_class_with_labels_and_without(colours, tmp_path):
    good, constant = colour_model(tmp_path / "a.onnx"), constant_model(tmp_path / "b.onnx")
    (flat := tmp_path / "flat").mkdir()
    for file in colours.glob("train/*/*"):
        shutil.copy(file, flat / f"{file.parent.name}-{file.name}")
    for data, losses in (
        (colours / "train", ["less accurate", "a lower recall of 'blue', 'green'"]),
        (flat, ["67% of the answers changed", "sure answers of 'blue', 'green' changed"]),
    ):
        options = BenchOptions(data=data, perturb="noise")
        baseline = estimate_quality(good, options)
        assert estimate_quality(good, options, baseline=baseline).losses == []
        worse = estimate_quality(constant, options, baseline=baseline)
        assert (worse.losses, worse.agreement.value) == (losses, pytest.approx(1 / 3))
    with pytest.raises(wcnn.WcnnError, match="other images"):
        estimate_quality(good, BenchOptions(data=colours), baseline=baseline)


@pytest.mark.parametrize("changed", [10, 11, 12])
def test_without_labels_only_a_classs_least_sure_third_may_change(tmp_path, changed):
    """Green leads by little, so that a third of all answers would hold all of its own."""
    for number in range(150):
        colour = (100, 110 + 2 * number, 0) if number < 30 else (255, 0, number - 30)
        colour = colour[::-1] if number >= 120 else colour
        pixels = np.clip(colour, 0, 255) + np.zeros((16, 16, 1), int)
        pixels[number // 16, number % 16] = 255
        save(Image.fromarray(pixels.astype(np.uint8)), tmp_path / f"data/{number}.png")
    inputs = wcnn.Preprocessing()
    weights, bias = 255 * np.diag(inputs.std), 255 * np.array(inputs.mean)
    source = linear_model(tmp_path / "a.onnx", weights, bias)
    other = linear_model(tmp_path / "b.onnx", weights, bias + np.array([9 + 2 * changed, 0, 0]))
    options = BenchOptions(data=tmp_path / "data", perturb="noise")
    found = estimate_quality(other, options, baseline=estimate_quality(source, options))
    assert found.agreement.value == pytest.approx(1 - changed / 150)
    assert found.overturned == ["green"] * (changed > 10)
    # One of twenty would change by a chance of 18% at a true rate of 1%, and two by 1.7%.
    assert found.losses == ["sure answers of 'green' changed"] * (changed > 11)


def test_it_refuses_what_it_would_ignore(colours, tmp_path):
    for options, saying in (
        ({}, "needs options.data"),
        ({"ten_crop": True, "data": colours}, "ten"),
    ):
        with pytest.raises(wcnn.WcnnError, match=saying):
            estimate_quality(colour_model(tmp_path / "a.onnx"), BenchOptions(**options))


def test_the_estimate_widens_beyond_a_fifth_where_changes_reach_further():
    random = np.random.default_rng(0)
    leads = random.uniform(0, 2, 1000)
    assert len(within_reach(leads, 0.01 * random.normal(size=(200, 8)))) == 200
    changes = random.normal(size=(1000, 8))
    counted = (changes > leads[:, None]).mean()
    near = within_reach(leads, changes[near_ties(leads)])
    assert near[:200].tolist() == near_ties(leads).tolist()
    estimate = smooth_rates(
        exceedances(changes[near], leads[near]), near, np.ones((len(leads), 1))
    )[0]
    assert counted > 0.15  # which a fifth of the images could not show
    assert estimate == pytest.approx(counted, rel=0.1)


def test_a_rare_sure_answer_that_a_shift_overturns_is_not_called_stable(tmp_path):
    """The model finds a white spot in one place, and its lead elsewhere hardly moves."""
    random = np.random.default_rng(0)
    for number in range(20):
        pixels = random.integers(0, 8, (32, 32, 3), np.uint8)
        pixels[16, 16] = 255 * (number < 2)
        folder = tmp_path / "data" / ("flawed" if number < 2 else "good")
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(folder / f"{number}.png")
    weights = np.zeros((2, 3, 32, 32))
    weights[0, 0, 16, 16] = 1
    model = linear_model(
        tmp_path / "m.onnx", weights, [0.5, 0], classes=("flawed", "good"), size=32
    )
    options = BenchOptions(data=tmp_path / "data", perturb="shift", batches=1, runs=1)
    counted = benchmark([model], options).models[0].quality
    assert counted.top1.value == 1
    assert estimate_quality(model, options).stable_accuracy.value == pytest.approx(0.5)
    assert counted.stable_accuracy.value == pytest.approx(0.5)
