"""Classes, verdicts and gates: what decides whether a model ships."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from msgspec.structs import replace

from tests.support import SAMPLES, fails, run, succeeds
from tests.toy_models import colour_model, jumpy_model, linear_model
from wcnn_runtime import BenchOptions, benchmark, load_results, save_results
from wcnn_runtime.bench.classes import ClassScores
from wcnn_runtime.cli.bench import bench
from wcnn_runtime.metrics.intervals import Estimate, mean_of, required_sample_size
from wcnn_runtime.report.sentences import conditions, findings
from wcnn_runtime.report.tables import detail_tables, main_tables


def measure(models, data, **options):
    return benchmark(
        models, BenchOptions(data=data, batches=(1, 2), runs=10, quick=True, **options)
    )


@pytest.fixture(scope="module")
def uneven(colours, tmp_path_factory):
    data = shutil.copytree(colours / "train", tmp_path_factory.mktemp("uneven") / "data")
    for file in list((data / "blue").iterdir())[2:]:
        file.unlink()
    return data


@pytest.fixture(scope="module")
def results(uneven):
    """A right model, one that never says blue, and an unsteady one, all equally fast."""
    folder = uneven.parent
    blind = linear_model(folder / "blind.onnx", [[1, 0, 1], [0, 1, 0], [0, 0, 0]], [9, 9, -9])
    models = [colour_model(folder / "right.onnx"), blind, jumpy_model(folder / "jumpy.onnx")]
    return at_ratio(measure(models, uneven), Estimate(1.0, 0.9, 1.1))


def at_ratio(results, ratio):
    first, *later = results.models
    later = [replace(m, speeds=[replace(s, ratio=ratio) for s in m.speeds]) for m in later]
    return replace(results, models=[first, *later])


def saved(results, folder, *models):
    save_results(replace(results, models=[results.models[k] for k in models]), folder / "r.json")
    return folder / "r.json"


def test_a_dead_class_shows(results, tmp_path):
    quality = results.models[1].quality
    assert [(c.name, c.images, c.recall.value) for c in quality.classes] == [
        ("red", 7, 1),
        ("green", 7, 1),
        ("blue", 2, 0),
    ]
    assert (quality.top1.value, quality.mean_recall.value) == pytest.approx((14 / 16, 2 / 3))
    assert detail_tables(replace(results, models=results.models[:2]))[-1].rows[2] == [
        "blue",
        "2",
        "·",
        "0",
    ]
    file = saved(results, tmp_path, 1)
    assert "blue" in succeeds(bench, file, "--min-top1", 75).stdout
    fails(bench, file, "--min-recall", 50, saying="blue at 0.00% is below --min-recall 50")
    fails(bench, SAMPLES / "v1/results.json", "--min-recall", 50, saying="measure again")


def test_flips_by_class_and_by_shift_agree_with_the_whole(results):
    right, _, jumpy = (model.quality for model in results.models)
    by_class = sum(c.images * c.flip_rate.value for c in jumpy.classes) / 16
    assert by_class == pytest.approx(jumpy.flip_rate.value)
    assert [point.value for point in right.flip_curves["diagonal"]] == [0] * 5
    start, *shifted = (point.value for point in jumpy.flip_curves["diagonal"])
    assert start == 0 < 0.3 < min(shifted)


def test_many_classes_show_their_worst(results):
    targets = np.arange(50).repeat(2)
    columns = targets, np.where(targets == 31, 7, targets), np.zeros(100), np.arange(100)
    tally = ClassScores([f"c{k}" for k in range(50)], SimpleNamespace(columns=lambda: columns))
    quality = replace(
        results.models[0].quality, classes=tally.results(), confusions=tally.confusions()
    )
    many = replace(results, models=[replace(results.models[0], quality=quality)])
    *_, listed, confused = detail_tables(many)
    assert (len(listed.rows), listed.rows[0][0]) == (20, "c31")
    assert confused.rows == [["c31", "c7", "2"]]
    assert mean_of([each.recall for each in quality.classes]).value == pytest.approx(0.98)


def test_a_verdict_agrees_with_its_interval_and_says_what_would_settle_it(uneven, results):
    few = measure([uneven.parent / "right.onnx", uneven.parent / "jumpy.onnx"], uneven, limit=6)
    compared = few.models[1].comparison
    assert compared.verdict == "cannot tell"
    assert compared.flip_rate_difference.low <= 0 < compared.flip_rate_difference.value
    assert "images would settle it" in findings(few)[0].evidence
    assert "classes made more even" in " ".join(conditions(few))
    assert not results.data.rebalanced
    # Half as wide needs four times the images, and twice that to show it most of the time.
    assert required_sample_size(Estimate(-1, -3, 1), 500) == 4000


def test_no_worse(results, tmp_path):
    result = run(bench, saved(results, tmp_path, 0, 1), "--no-worse")  # two images, but all blue
    assert (result.exit_code, "100.00 points lower recall of 'blue'" in result.stderr) == (3, True)
    file = saved(results, tmp_path, 0, 2)
    result = run(bench, file, "--no-worse")
    assert result.exit_code == 3
    assert "more flips than right, above --flip-margin 0.5" in result.stderr
    succeeds(bench, file, "--no-worse", "--flip-margin", 99, "--top1-margin", 100)
    fails(bench, saved(results, tmp_path, 0), "--no-worse", saying="need a second model")


@pytest.mark.parametrize(("lost", "passes"), [(0.004, True), (0.006, False)])
def test_a_clear_loss_of_accuracy_fails_only_beyond_its_margin(results, tmp_path, lost, passes):
    first, second, _ = results.models
    change = Estimate(-lost, -2 * lost, -lost / 2)
    compared = replace(second.comparison, top1_difference=change, accuracy_verdict="less accurate")
    compared = replace(compared, recall_losses=[])
    pair = replace(results, models=[first, replace(second, comparison=compared)])
    assert run(bench, saved(pair, tmp_path, 0, 1), "--no-worse").exit_code == 3 * (not passes)


@pytest.mark.parametrize(
    ("ratio", "passes"),
    [((1.03, 1.02, 1.04), True), ((1.2, 0.9, 1.5), True), ((1.2, 1.1, 1.3), False)],
)
def test_only_a_clear_and_large_slowdown_fails(results, tmp_path, ratio, passes):
    file = saved(at_ratio(results, Estimate(*ratio)), tmp_path, 0, 1)
    assert run(bench, file, "--no-worse", "--top1-margin", 100).exit_code == 3 * (not passes)


def test_the_limits_can_leave_the_baseline_out(results, tmp_path):
    file = saved(replace(results, models=results.models[::-1]), tmp_path, 0, 1)
    fails(bench, file, "--max-flip-rate", 10, saying="jumpy: flip rate")
    succeeds(bench, file, "--max-flip-rate", 10, "--skip-baseline")


def test_saved_results_are_gated_at_the_batch_asked_for(results, tmp_path):
    file = saved(results, tmp_path, 0)
    fails(bench, file, "--batch", 2, "--max-latency-ms", 0, saying="at batch 2 is above")
    fails(bench, file, "--batch", 32, saying="has times at --batch 1,2 alone")
    assert load_results(file).models[0].speeds[0].batch == 1


def test_one_timed_call_gives_no_interval(results):
    once = [replace(m, speeds=[replace(m.speeds[0], runs=1)]) for m in results.models]
    table = main_tables(replace(results, models=once))[-1]
    assert table.rows[1][table.headings.index("time ÷\nfirst model")] == "1.00"


def test_a_label_file_goes_to_its_own_split(colours, tmp_path):
    for split, name in (("val", "red"), ("test", "blue")):
        shutil.copytree(colours / "val" / name, tmp_path / split)
    for file in ("test_labels.csv", "labels.csv"):
        (tmp_path / file).write_text("0.png,blue\n1.png,blue\n2.png,blue")
    model = colour_model(tmp_path / "m.onnx")
    scored = measure(model, tmp_path, label_file=tmp_path / "test_labels.csv")
    assert (scored.data.split, scored.models[0].quality.top1.value) == ("test", 1)
    fails(bench, model, "--data", tmp_path, "--label-file", tmp_path / file, saying="fits both")
