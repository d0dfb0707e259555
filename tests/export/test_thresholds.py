"""--recall and --unsure, from the export to the answers, the bench and its table."""

import csv
import json
import shutil

import numpy as np
import onnx
import onnxruntime
import pytest
from msgspec.structs import replace
from PIL import Image

import wcnn
from tests.support import SAMPLES, fails, succeeds
from tests.toy_models import graph_model, linear_model
from wcnn.data.seen import hash_files, record_seen
from wcnn_export import ExportOptions, export_model
from wcnn_export.cli import export, inspect
from wcnn_export.graph import card_of, with_card
from wcnn_export.passes.thresholds import choose_threshold
from wcnn_runtime import load_results, open_engine, predict
from wcnn_runtime.cli.bench import bench
from wcnn_runtime.cli.predict import predict as predict_command
from wcnn_runtime.inference.predict import PREDICTIONS

pytestmark = pytest.mark.filterwarnings("ignore::wcnn.WcnnWarning")
CLASSES = ("good", "=bad")


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    """Flat images. The bad ones are redder, but the two classes overlap."""
    root = tmp_path_factory.mktemp("parts")
    for name, reds in (("good", range(40, 140, 2)), ("=bad", range(101, 179, 2))):
        (root / name).mkdir()
        for red in reds:
            Image.new("RGB", (16, 16), (red, 90, 90)).save(root / name / f"{red}.png")
    return root


def inspector(path, **options):
    """Says bad from a red of 124 on: for 27 of 39 bad parts, and 8 of 50 good ones."""
    return linear_model(path, [[0, 0, 0], [4, 0, 0]], classes=CLASSES, **options)


def called_bad(path, folder):
    with open_engine(path) as engine:
        return sum(each.top[0].index for each in predict(engine, folder).predictions)


def test_the_top_class_is_the_decision(parts, tmp_path):
    source = inspector(tmp_path / "a.onnx")
    out = tmp_path / "m.onnx"
    assert (called_bad(source, parts / "=bad"), called_bad(source, parts / "good")) == (27, 8)
    told = succeeds(export, source, "--recall", "=bad=90", "--calibration", parts, "--out", out)
    # The 4th lowest of 39, which is a red of 107, leaves a new image a chance of 4 in 40.
    assert (called_bad(out, parts / "=bad"), called_bad(out, parts / "good")) == (36, 16)
    assert "'=bad' 92.3% [79.7, 97.3] of 39 images, from 69.2%" in told.stderr
    assert "'good' 68.0% [54.2, 79.2] of 50 images, from 84.0%" in told.stderr
    pixels = wcnn.preprocess(Image.new("RGB", (16, 16), (107, 90, 90)), wcnn.Preprocessing(size=16))
    assert onnxruntime.InferenceSession(out).run(None, {"x": pixels[None]})[0].argmax() == 1
    assert "Set to 90% for '=bad', on 39 images" in succeeds(inspect, out).stdout


@pytest.mark.parametrize("count", [19, 60, 200])
def test_new_images_get_the_recall_on_average(count):
    random = np.random.default_rng(0)
    own, others = random.normal(size=(2, 2000, count))
    thresholds = [choose_threshold(a, b - 0.5, 0.95) for a, b in zip(own, others, strict=True)]
    recall = (random.normal(size=(2000, 500)) > np.array(thresholds)[:, None]).mean()
    assert 0.947 < recall < 0.958


def test_no_recall_is_given_up_for_nothing():
    assert choose_threshold(np.arange(3.0, 50), -np.arange(2.0, 50), 0.9) == 0


@pytest.mark.parametrize("last", ["Identity", "Softmax", "Sigmoid", "one Sigmoid", "one Identity"])
def test_any_kind_of_score_takes_the_same_point(parts, tmp_path, last):
    weights = np.float32([[0, 0, 0], [4, 0, 0]])["one" in last :]
    nodes = [
        ("GlobalAveragePool", "x", "a", {}),
        ("Flatten", "a", "b", {}),
        ("Gemm", "b w", "c", {"transB": 1}),
        (last.split()[-1], "c", "y", {}),
    ]
    source = graph_model(tmp_path / "a.onnx", nodes, {"w": weights}, names=json.dumps(CLASSES))
    options = ExportOptions(mean=0.485, std=0.229, recall="=bad=90%", calibration=parts)
    export_model(source, tmp_path / "m.onnx", options)
    assert called_bad(tmp_path / "m.onnx", parts) == 36 + 16


@pytest.mark.usefixtures("brief_int8")
def test_it_is_set_after_the_lock_and_int8(twin_onnx, colours, tmp_path):
    flags = (
        "--phase-lock --precision int8 --int8-for cpu --recall red=75 --unsure 0.3 --input uint8"
    )
    succeeds(export, twin_onnx, *flags.split(), "--calibration", colours, "--out", tmp_path / "m")
    with open_engine(tmp_path / "m") as engine:
        answers = predict(engine, colours / "train/red").predictions
        point = engine.info.card.export.operating_point
    assert np.mean([each.top[0].label == "red" for each in answers]) == point.recall >= 6 / 7


def test_images_that_the_model_learned_from_are_left_out(parts, tmp_path):
    proto = onnx.load(inspector(tmp_path / "a.onnx"))
    seen = record_seen([hash_files(sorted(parts.glob("=bad/1[0-2]*")))], None)
    onnx.save(with_card(proto, replace(card_of(proto), seen=seen)), tmp_path / "a.onnx")
    options = ExportOptions(recall="=bad=90", calibration=parts)
    card = export_model(tmp_path / "a.onnx", tmp_path / "m.onnx", options)
    assert card.export.operating_point.images == 24
    flags = "--recall", "=bad=97", "--calibration", parts, "--out", tmp_path / "n.onnx"
    fails(
        export, tmp_path / "a.onnx", *flags, saying=["24; a recall of 97% needs 33", "--test-share"]
    )
    told = succeeds(
        bench, tmp_path / "m.onnx", "--data", parts, "--batch", 1, "--runs", 1, "--quick"
    )
    assert "on 89 of these 89 images" in told.stderr


def test_unsure_answers_need_unseen_images(parts, tmp_path):
    proto = onnx.load(source := inspector(tmp_path / "a.onnx"))
    flags = "--unsure", 0.2, "--calibration", parts, "--out", tmp_path / "m.onnx"
    assert "18 of 89 images do: 20.2% [13.2, 29.7]" in succeeds(export, source, *flags).stderr
    seen = record_seen([hash_files(sorted(parts.glob("*/*")))], None)
    onnx.save(with_card(proto, replace(card_of(proto), seen=seen)), source)
    fails(export, source, *flags, saying=["has not learned from, 0;", "--test-share"])


def test_a_recall_needs_other_classes_and_may_not_erase_one(parts, tmp_path):
    shutil.copytree(parts / "=bad", tmp_path / "d/=bad")
    flags = [inspector(tmp_path / "a.onnx"), "--recall", "=bad=90", "--out", tmp_path / "m.onnx"]
    flags += ["--calibration", tmp_path / "d"]
    fails(export, *flags, saying="too few images of other classes")
    (tmp_path / "d/good").mkdir()
    for red in (116, 120):
        shutil.copy(parts / f"good/{red}.png", tmp_path / "d/good")
    fails(export, *flags, saying=["never finds 'good'", "lower --recall"])


@pytest.mark.parametrize(
    ("flags", "saying"),
    [
        ("--recall good", "must be CLASS=PERCENT"),
        ("--recall good=nan", "must be CLASS=PERCENT"),
        ("--recall good=100", "below 100"),
        ("--recall good=0.95", "is in percent"),
        ("--recall god=90", "must name one class, of 'good', '=bad'"),
        ("--recall good=99", "needs 99. Add more"),
        ("--unsure 10", "--unsure"),
        ("--unsure 0", "--unsure"),
        ("--unsure 0.001", "needs 1000"),
        ("--unsure 0.1 --label-column 2", "are for --recall"),
    ],
)
def test_bad_values_write_nothing(parts, tmp_path, flags, saying):
    arguments = inspector(tmp_path / "a.onnx"), *flags.split(), "--out", tmp_path / "m.onnx"
    fails(export, *arguments, "--calibration", parts, saying=saying)
    fails(export, *arguments, saying="--")
    assert not (tmp_path / "m.onnx").exists()


@pytest.fixture(scope="module")
def decided(parts, tmp_path_factory):
    folder = tmp_path_factory.mktemp("decided")
    options = ExportOptions(recall="=bad=90", unsure=0.2, calibration=parts)
    export_model(inspector(folder / "plain.onnx"), folder / "007.onnx", options)
    return folder / "007.onnx"


def test_a_later_export_keeps_thresholds_or_refuses_to_undo_them(decided, parts, tmp_path):
    card = export_model(decided, tmp_path / "m.onnx", ExportOptions(frame=16, precision="fp16"))
    assert (card.export.operating_point.target, card.unsure.share) == (0.9, 0.2)
    fails(export, decided, "--phase-lock", "--out", tmp_path / "n", saying="has an operating point")
    options = ExportOptions(unsure=0.2, calibration=parts)
    export_model(decided.with_stem("plain"), tmp_path / "m.onnx", options)
    fails(export, tmp_path / "m.onnx", "--phase-lock", "--out", tmp_path / "n", saying="0.2 again")


def test_predict_marks_the_near_ties(decided, parts, tmp_path):
    files = "--json", tmp_path / "a.json", "--csv", tmp_path / "a.csv"
    printed = succeeds(predict_command, decided, parts, "--top", 1, *files).stdout
    saved = PREDICTIONS.decode((tmp_path / "a.json").read_text(), "a.json")
    unsure = sorted(int(p.file.rpartition("/")[2][:-4]) for p in saved.predictions if p.unsure)
    assert unsure == [96, 98, *range(100, 117)][-len(unsure) :]
    assert len(unsure) == printed.count("(unsure)") == round(0.2 * 89)
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text("utf-8-sig").splitlines()))
    assert sum(int(row["unsure"]) for row in rows) == len(unsure)
    assert {row["format_version"] for row in rows} == {"4"}


def test_the_bench_scores_the_sure_and_lists_each_image(decided, parts, tmp_path):
    files = [tmp_path / f"a.{kind}" for kind in ("json", "csv", "html")]
    flags = [part for file in files for part in (f"--{file.suffix[1:]}", file)]
    flags += ["--data", parts, "--batch", 1, "--runs", 1, "--perturb", "brightness,noise"]
    printed = succeeds(bench, decided.with_stem("plain"), decided, *flags).stdout
    assert "set to a recall of 90% for '=bad', and has 92.3%" in printed
    assert "of the sure" in printed
    plain, own = (model.quality for model in load_results(files[0]).models)
    rows = list(csv.DictReader(files[1].read_text("utf-8-sig").splitlines()))
    assert [row["model"] for row in rows] == ["plain", "'007"] * 89
    rows = rows[1::2]
    assert {(row["file"][:5], row["class"]) for row in rows} == {
        ("good/", "good"),
        ("'=bad", "'=bad"),
    }

    def scores(rows):
        flips = [float(r[f"flip_rate_{name}"]) for r in rows for name in ("brightness", "noise")]
        return pytest.approx(
            [np.mean([r["class"] == r["answer"] for r in rows]), np.mean(flips)], 1e-5
        )

    sure = [row for row in rows if row["unsure"] == "0"]
    assert [own.top1.value, own.flip_rate.value] == scores(rows)  # abstaining hides no flip
    assert [own.sure.top1.value, own.sure.flip_rate.value] == scores(sure)
    assert own.sure.flip_rate.value < own.flip_rate.value
    assert own.sure.share.value == len(sure) / 89
    assert plain.sure is None
    assert (34 / 50, 36 / 39) in [pytest.approx(point) for point in own.recall_curve]
    page = files[2].read_text()
    assert "Recall of =bad against false alarms" in page
    assert "Flips among the sure" in page
    fails(bench, files[0], "--csv", files[1], saying="--csv needs models and --data")
    fails(bench, decided, "--data", parts, "--csv", files[0], saying="another kind of file")


def test_the_stored_samples_open():
    saved = PREDICTIONS.decode((SAMPLES / "v3/predictions.json").read_text(), "sample")
    assert [each.unsure for each in saved.predictions] == [True, False]
    with open_engine(SAMPLES / "v3/decided.onnx") as engine:
        frames = [Image.new("RGB", (30, 20), (red, 90, 90)) for red in (110, 60)]
        answers = predict(engine, frames).predictions
    assert [(each.top[0].label, each.unsure) for each in answers] == [
        ("=bad", True),
        ("good", False),
    ]
