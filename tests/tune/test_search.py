"""Whole searches on toy models, which need no training."""

import json
import shlex
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

import wcnn
from tests.browser import opened
from tests.support import fails, once, run, succeeds, write_images
from tests.toy_models import RGB, colour_model, constant_model, graph_model, jumpy_model
from tests.tune.given import only_these
from wcnn.data.seen import hash_files, record_seen
from wcnn.deadline import require_time
from wcnn.errors import WcnnError
from wcnn_export.cli import export
from wcnn_runtime import load_results
from wcnn_tune import TuneOptions, planning, search, tune
from wcnn_tune.builder import Builder
from wcnn_tune.cli import tune as command
from wcnn_tune.splits import read_dataset, split_dataset
from wcnn_tune.state import Candidate

pytestmark = pytest.mark.filterwarnings("ignore::wcnn.WcnnWarning")

CLASSES = ("<b>a&b<b>", "=1+1", '"><img src=x onerror=alert(1)>')
QUICK = ("--perturb", "subpixel", "--max-time", 1000)
EVERYTHING = {"train": 999, "choose": 999, "prove": 999}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """Forty noisy squares of each colour."""
    root = tmp_path_factory.mktemp("squares")
    random = np.random.default_rng(0)
    for channel, name in enumerate(CLASSES):
        (root / name).mkdir()
        for number in range(40):
            pixels = random.integers(0, 100, (24, 24, 3), dtype=np.uint8)
            pixels[..., channel] += 150
            Image.fromarray(pixels).save(root / name / f"{number}.png")
    return root


@pytest.fixture
def search_among(monkeypatch, data, tmp_path):
    """Return the arguments of a search whose baseline and other candidates are given toy models."""

    def arguments(baseline, **candidates):
        source = baseline(tmp_path / "source.onnx", classes=CLASSES)
        real = Builder.export

        def export_toy(self, candidate, out, engine):
            if candidate.name == "baseline":
                return real(self, candidate, out, engine)
            candidates[candidate.name](out, classes=CLASSES)
            return "fp32"

        monkeypatch.setattr(Builder, "export", export_toy)
        monkeypatch.setattr(planning, "_can_train", lambda *_: False)
        only_these(monkeypatch, *(Candidate(name=name) for name in candidates))
        return [source, "--data", data, "--out", tmp_path / "out", *QUICK]

    return arguments


def broken(*_, **__):
    raise RuntimeError("out of memory")


def trials(out):
    return {
        t["candidate"]["name"]: t for t in json.loads((out / "tuning.json").read_text())["trials"]
    }


def is_written(out, name):
    return (out / "model.onnx").read_bytes() == (out / f"candidates/{name}.onnx").read_bytes()


def test_the_steadiest_wins_after_a_failure_and_the_page_shows_it(search_among, tmp_path):
    result = succeeds(command, *search_among(jumpy_model, broken=broken, colour=colour_model))
    out = tmp_path / "out"
    assert result.stderr.startswith("The plan")
    assert "Chose colour" in result.stdout
    assert "broken failed: out of memory" in result.stdout
    assert is_written(out, "colour")
    before, after = load_results(out / "proof.json").models
    assert (after.quality.flip_rate.value, after.quality.top1.value) == (0, 1)
    assert f"{100 * before.quality.flip_rate.value:.2f} [" in result.stdout
    for width in (1280, 360):
        with opened(out / "report.html", width) as page:
            assert "failed: out of memory" in page.inner_text("body")
        with opened(out / "review.html", width) as page:
            rows = page.locator(".strip tbody tr")
            assert rows.nth(1).locator(".changed").count() > 0
            assert rows.nth(2).locator(".changed").count() == 0
            assert rows.nth(2).locator("td").first.inner_text() in CLASSES
            assert "This page is private" in page.inner_text("body")


@pytest.mark.parametrize(("time", "winner"), [(900, "refit"), (1100, "colour")])
def test_a_refit_stands_in_only_within_the_limit(search_among, monkeypatch, time, winner):
    arguments = search_among(jumpy_model, colour=colour_model, refit=colour_model)
    only_these(monkeypatch, Candidate(name="colour"), Candidate(name="refit", refits="colour"))
    monkeypatch.setattr(
        search._Search, "_time", lambda _, file: time if file.stem == "refit" else 1
    )
    assert f"Chose {winner}," in succeeds(command, *arguments).stdout


def test_a_candidate_that_would_outlast_the_minutes_is_given_up(search_among):
    def needing(seconds):
        return lambda path, **options: (require_time(seconds), colour_model(path, **options))

    arguments = search_among(jumpy_model, endless=needing(7200), brief=needing(1))
    said = succeeds(command, *arguments).stdout
    assert "Chose brief," in said
    assert "left 1 candidate untried" in said


def test_a_model_that_never_flips_but_is_wrong_loses(search_among, tmp_path):
    result = succeeds(command, *search_among(colour_model, constant=constant_model))
    assert "Kept the baseline" in result.stdout
    assert (
        "not as good as the baseline: less accurate" in (tmp_path / "out/report.html").read_text()
    )


def test_a_loss_in_the_proof_keeps_the_baseline(search_among, tmp_path, monkeypatch):
    for module in ("search", "proof"):
        monkeypatch.setattr(f"wcnn_tune.{module}.choose", lambda completed, _: completed[-1])
    result = succeeds(command, *search_among(colour_model, constant=constant_model))
    assert "in the proof, constant did not pass (less accurate" in result.stdout
    assert is_written(tmp_path / "out", "baseline")


def test_a_stopped_search_keeps_its_best_file_and_goes_on(search_among, tmp_path):
    made = []

    def first(path, **options):
        made.append(colour_model(path, **options))

    def second(path, **options):
        made.append(constant_model(path, **options))
        if len(made) == 2:
            raise KeyboardInterrupt

    arguments = search_among(jumpy_model, first=first, second=second)
    fails(command, *arguments, saying="is the best so far, and the same command goes on")
    assert is_written(tmp_path / "out", "first")
    summary = succeeds(command, *arguments).stdout
    assert [path.stem for path in made] == ["first", "second", "second"]
    proof = (tmp_path / "out/proof.json").read_bytes()
    assert succeeds(command, *arguments).stdout == summary
    assert (tmp_path / "out/proof.json").read_bytes() == proof  # the last part is seen once
    fails(command, *arguments, "--minutes", 90, saying="holds a finished search")
    fails(command, *arguments, "--seed", 1, saying="holds a search with another --seed")
    again = succeeds(command, *arguments, "--max-latency-ms", 500).stdout
    assert "have given 1 earlier proof" in again
    assert len(made) == 3  # nothing is made anew for another limit


def test_wishes_that_cannot_be_met_are_named_beside_a_usable_file(search_among, tmp_path):
    arguments = search_among(jumpy_model, colour=colour_model)
    result = run(
        command,
        *once(*arguments, "--max-time", 0.001, "--minutes", 0.0001),
        "--max-latency-ms",
        1e-6,
    )
    for constraint in (
        "--max-time 0.001: the file takes 1.00",
        "--max-latency-ms 1e-06: the file takes",
        "--minutes 0.0001 left 1 candidate untried",
    ):
        assert f"Unmet: {constraint}" in result.stdout
    assert is_written(tmp_path / "out", "baseline")


def test_the_printed_command_rebuilds_a_file_with_its_frame_and_recall(
    search_among, tmp_path, monkeypatch
):
    constraints = "--recall", f"{CLASSES[0]}=90", "--frame", "24x24"
    assert (
        f"recall of {CLASSES[0]}" in run(command, *search_among(colour_model), *constraints).stdout
    )
    with opened(tmp_path / "out/report.html", 1280) as page:
        program, *arguments = shlex.split(page.inner_text("pre"))
    assert program == "wcnn-export"
    monkeypatch.chdir(tmp_path)
    succeeds(export, *arguments)
    assert (tmp_path / "out/rebuilt/model.onnx").read_bytes() == (
        tmp_path / "out/model.onnx"
    ).read_bytes()


def test_someones_model_and_unlabelled_images_need_no_torch(data, tmp_path):
    weights = np.random.default_rng(0).normal(size=(2, 3, 3, 3, 3)).astype(np.float32)
    nodes = [
        ("Conv", "x u", "a", {"strides": [2, 2]}),
        ("Relu", "a", "b", {}),
        ("Conv", "b v", "c", {"strides": [2, 2]}),
        ("GlobalAveragePool", "c", "d", {}),
        ("Flatten", "d", "y", {}),
    ]
    source = graph_model(tmp_path / "theirs.onnx", nodes, zip("uv", weights, strict=True))
    script = "import sys; sys.modules['torch'] = None; from wcnn_tune.cli import tune; tune()"
    flags = ["--mean=0.5,0.5,0.5", "--std=0.2,0.2,0.2", "--crop-fraction=0.8", "--perturb=subpixel"]
    (labels := tmp_path / "labels.txt").write_text("\n".join(RGB))
    places = [source, "--labels", labels, "--data", data / CLASSES[0], "--out", tmp_path / "out"]
    subprocess.run([sys.executable, "-c", script, *places, *flags], check=True)
    measured = {name for name, trial in trials(tmp_path / "out").items() if trial["measured"]}
    assert {"baseline", "baseline, locked", "baseline, INT8"} <= measured


def test_a_model_of_whole_frames_gets_no_lock(data, tmp_path):
    source = colour_model(tmp_path / "theirs.onnx", card=False)
    flags = {"mean": (0, 0, 0), "std": (1, 1, 1), "whole_frame": True, "perturb": "noise"}
    flags["labels"] = tmp_path / "labels.txt"
    flags["labels"].write_text("\n".join(RGB))
    tuned = tune(TuneOptions(source=source, data=data / CLASSES[0], out=tmp_path / "out", **flags))
    assert not any("locked" in name for name in trials(tmp_path / "out"))
    assert "too few to tell candidates apart" in "".join(tuned.summary)


def test_parts_share_no_image_and_keep_the_classes_shares(data, tmp_path):
    options = TuneOptions(data=data, out=tmp_path)
    parts = split_dataset(read_dataset(options), options, EVERYTHING, None).images
    assert [part.labels.count(CLASSES[0]) for part in parts.values()] == [24, 8, 8]
    assert len({file for part in parts.values() for file in part.files}) == 120


def test_the_datas_own_test_part_proves_without_copies_or_images_learned_from(colours, tmp_path):
    data = shutil.copytree(colours, tmp_path / "data")
    shutil.copy(data / "train/red/0.png", data / "test/red/copy.png")
    options = TuneOptions(data=data, out=tmp_path / "out")
    seen = record_seen([hash_files([data / "test/red/0.png"])], None)
    parts = split_dataset(
        read_dataset(options),
        options,
        EVERYTHING,
        SimpleNamespace(seen=seen, preprocessing=wcnn.Preprocessing()),
    ).images
    expected = {f"test/{colour}/{k}.png" for colour in RGB for k in range(4)} - {"test/red/0.png"}
    assert set(parts["prove"].files) == expected
    assert {file.split("/")[0] for file in parts["choose"].files} == {"val"}


def test_a_model_that_learned_all_of_train_is_chosen_and_proven_on_halves_of_test(
    colours, tmp_path
):
    data = shutil.copytree(colours, tmp_path / "data", ignore=shutil.ignore_patterns("val"))
    options = TuneOptions(data=data, out=tmp_path / "out")
    seen = record_seen([hash_files(list(data.glob("train/*/*")))], None)
    parts = split_dataset(
        read_dataset(options),
        options,
        EVERYTHING,
        SimpleNamespace(seen=seen, preprocessing=wcnn.Preprocessing()),
    ).images
    assert list(map(len, parts.values())) == [21, 6, 6]
    assert len({file for part in parts.values() for file in part.files}) == 33


def test_a_short_budget_keeps_the_images_of_a_rare_class(tmp_path):
    names = [f"good/{k}.png" for k in range(100)] + [f"bad/{k}.png" for k in range(10)]
    options = TuneOptions(data=write_images(tmp_path / "data", names), out=tmp_path / "out")
    parts = split_dataset(
        read_dataset(options), options, {"train": 12, "choose": 4, "prove": 4}, None
    ).images
    assert [part.labels.count("bad") for part in parts.values()] == [6, 2, 2]


def test_folders_of_clips_give_no_labels(tmp_path):
    data = write_images(tmp_path / "data", ["clip1/0.png", "clip2/0.png"])
    pool = read_dataset(TuneOptions(data=data, out=tmp_path / "out"))
    assert pool.as_known_to(["clip1", "other"]).images.is_labelled
    assert not pool.as_known_to(RGB).images.is_labelled


def test_a_recall_that_cannot_be_set_is_refused_at_once(data, tmp_path):
    source = colour_model(tmp_path / "m.onnx", classes=CLASSES)
    flags = ["--data", data, "--out", tmp_path / "out"]
    fails(command, source, *flags, "--recall", "=1+1=99", saying="needs 99 images of =1+1")
    decided = tmp_path / "decided.onnx"
    succeeds(export, source, "--recall", "=1+1=90", "--calibration", data, "--out", decided)
    fails(command, decided, *flags, saying="has an operating point")
    assert not (tmp_path / "out").exists()


def test_a_trained_candidate_takes_the_sources_frames(data, tmp_path):
    source = tmp_path / "framed.onnx"
    flags = ["--frame", "24x24", "--depth", 12, "--out", source]
    succeeds(export, colour_model(tmp_path / "m.onnx", classes=CLASSES), *flags)
    options = TuneOptions(source=source, data=data, out=tmp_path / "out", image_size=16)
    plan, _ = planning.make_plan(options, read_dataset(options))
    training, _, exporting = Builder(options, plan).commands(Candidate(name="a", run="a"))
    assert "--depth 12" in training
    assert "--frame 24x24" in exporting


@pytest.mark.parametrize(
    ("names", "flags", "saying"),
    [
        ([], [], "holds no images"),
        ([f"cat/{k}.png" for k in range(9)], [], "two classes or more"),
        ([f"cat/{k}.png" for k in range(9)] + ["dog/0.png"], [], "'dog' has 1 image,"),
        (["0.png", "1.png"], [], "give a model as the SOURCE"),
        (["0.png", "1.png"], ["--recall", "cat=95"], "--recall needs a folder for each class"),
        (["cat/0.png"], ["--mean", "0,0,0"], "--mean describes a SOURCE"),
        ([f"{c}/{k}.png" for c in "ab" for k in range(9)], ["--backbones", "resnet81"], "resnet81"),
        (["cat/0.png"], ["--perturb", "wobble"], "wobble"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, names, flags, saying):
    (tmp_path / "data").mkdir()
    write_images(tmp_path / "data", names)
    fails(command, "--data", tmp_path / "data", "--out", tmp_path / "out", *flags, saying=saying)
    assert not (tmp_path / "out").exists()


def test_a_users_files_are_never_replaced(data, tmp_path):
    source = colour_model(tmp_path / "model.onnx", classes=CLASSES)
    with pytest.raises(WcnnError, match=r"model\.onnx: exists"):
        tune(TuneOptions(source=source, data=data, out=tmp_path))
    with pytest.raises(WcnnError, match="lies in --data"):
        tune(TuneOptions(source=source, data=data, out=data / "out"))
