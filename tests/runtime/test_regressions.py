"""What an update breaks and mends, also where it has other classes."""

import csv
from collections import Counter

import numpy as np
import pytest

from tests.support import SAMPLES, fails, run, succeeds
from tests.toy_models import colour_model, linear_model
from wcnn.cli.command import GATE_FAILED
from wcnn_runtime import load_results
from wcnn_runtime.cli.bench import bench

QUICK = ("--batch", 1, "--runs", 5, "--quick")


@pytest.fixture(scope="module")
def update(colours, tmp_path_factory):
    """Of seven images of each colour, the old model misses the blue, and the new one the green."""
    folder = tmp_path_factory.mktemp("update")
    old = linear_model(folder / "old.onnx", np.eye(3), [0, 0, -99])
    new = linear_model(
        folder / "new.onnx", np.eye(3)[::-1], [0, -99, 0], classes=("blue", "green", "red")
    )
    files = ["--json", folder / "r.json", "--csv", folder / "r.csv", "--html", folder / "r.html"]
    succeeds(bench, old, new, "--data", colours / "train", *QUICK, *files)
    return folder


def test_equal_accuracies_hide_no_regression(update):
    compared = load_results(update / "r.json").models[1].comparison
    assert compared.top1_difference.value == 0
    assert (compared.changes.fixes, compared.changes.regressions) == (7, 7)
    assert compared.changes.regression_rate.value == pytest.approx(1 / 3)
    assert compared.shared_changes is None
    assert "Fixes and regressions" in (update / "r.html").read_text()


def test_the_table_names_each_changed_image(update):
    rows = csv.DictReader((update / "r.csv").read_text("utf-8-sig").splitlines())
    marked = Counter((r["model"], r["class"], r["change"]) for r in rows if r["change"])
    assert marked == {("new", "green", "regression"): 7, ("new", "blue", "fix"): 7}


def test_the_gate_sets_no_fix_against_a_regression(update):
    succeeds(bench, update / "r.json", "--max-regressions", 34)
    failed = run(bench, update / "r.json", "--max-regressions", 33)
    assert failed.exit_code == GATE_FAILED
    assert "new: 33.33% of the images are regressions" in failed.output


def test_the_gate_is_refused_where_it_could_not_fail(update, colours):
    old, new, gate = update / "old.onnx", update / "new.onnx", ("--max-regressions", 0)
    fails(bench, old, new, *gate, saying="with --data")
    fails(bench, old, "--data", colours, *gate, saying="a second model")
    fails(bench, old, new, "--data", colours / "test/red", *gate, saying="need labels")
    fails(bench, SAMPLES / "v3/results.json", *gate, saying="measure again")


@pytest.mark.parametrize("is_added", [True, False])
def test_a_class_that_a_model_lacks_is_wrong_for_it(colours, tmp_path, is_added):
    two = linear_model(tmp_path / "two.onnx", np.eye(3)[1:], classes=("green", "blue"))
    three = colour_model(tmp_path / "three.onnx")
    models = [two, three] if is_added else [three, two]
    flags = ["--data", colours / "train", "--json", tmp_path / "r.json", "--details", "--ten-crop"]
    said = succeeds(bench, *models, *flags, *QUICK, "--examples", 3).stdout
    assert "two lacks the class 'red'" in said
    assert "unfit" not in said

    results = load_results(tmp_path / "r.json")
    own = results.models[models.index(two)].quality
    shares = own.top1, own.top5, own.ten_crop_top1, own.mean_recall, own.stable_accuracy
    assert [each.value for each in shares] == pytest.approx([2 / 3] * 5)
    compared = results.models[1].comparison
    assert (compared.changes.fixes, compared.changes.regressions) == (
        (7, 0) if is_added else (0, 7)
    )
    assert [loss.name for loss in compared.recall_losses] == ([] if is_added else ["red"])
    shared = compared.shared_changes
    assert (shared.images, shared.top1_before.value, shared.top1.value) == (14, 1, 1)


def test_names_that_match_nothing_are_refused(colours, tmp_path):
    two = linear_model(tmp_path / "two.onnx", np.eye(3)[1:], classes=("green", "blue"))
    german = colour_model(tmp_path / "german.onnx", classes=("rot", "grün", "blau"))
    three = colour_model(tmp_path / "three.onnx")
    fails(bench, two, two, "--data", colours, saying="does not know the class 'red'")
    fails(bench, three, german, "--data", colours, saying="german.onnx does not know")
