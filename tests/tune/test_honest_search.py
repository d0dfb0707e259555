"""What a search must never do: prove on copies, lose a class, leak, or show stale work."""

import json
import os
import shutil
import time

import numpy as np
import onnx
import pytest
from PIL import Image, ImageOps

from tests.pictures import save, scene, write_exposures
from tests.support import fails, run, succeeds, write_images
from tests.toy_models import RGB, colour_model, constant_model, linear_model
from tests.tune.given import only_these
from wcnn.io.locking import sole_writer
from wcnn_export.cli import export
from wcnn_runtime import load_results, open_engine
from wcnn_tune import TuneOptions, budget, planning, search
from wcnn_tune.builder import Builder
from wcnn_tune.cli import tune
from wcnn_tune.splits import read_dataset, split_dataset
from wcnn_tune.state import Candidate

pytestmark = pytest.mark.filterwarnings("ignore::wcnn.WcnnWarning")

EVERYTHING = {"train": 999, "choose": 999, "prove": 999}


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr(planning, "_can_train", lambda *_: False)
    only_these(monkeypatch)


def tinted(folder, *counts, seed=0):
    random = np.random.default_rng(seed)
    for channel, count in enumerate(counts):
        for k in range(count):
            pixels = random.integers(0, 100, (16, 16, 3)) + 150 * np.eye(3)[channel]
            save(
                Image.fromarray(pixels.astype(np.uint8)), folder / f"{RGB[channel]}/patient-{k}.png"
            )
    return folder


@pytest.fixture
def job(tmp_path):
    data = tinted(tmp_path / "data", 8, 8, 8)
    source = colour_model(tmp_path / "m.onnx")
    return [source, "--data", data, "--out", tmp_path / "out", "--perturb", "noise"]


def parts_of(data):
    options = TuneOptions(data=data, out="out")
    return split_dataset(read_dataset(options), options, EVERYTHING, None)


def pieces(images):
    return {file.rpartition("-")[0].split("/", file.count("/") - 1)[-1] for file in images.files}


def test_the_exposures_of_a_piece_stay_in_one_part(tmp_path):
    train, choose, prove = map(
        pieces, parts_of(write_exposures(tmp_path, "ab", 10, 6)).images.values()
    )
    assert (len(train), len(choose), len(prove), len(train | choose | prove)) == (12, 4, 4, 20)


def test_the_frames_in_a_subfolder_stay_in_one_part_however_they_differ(tmp_path):
    write_images(tmp_path, [f"{c}/clip{k % 5}/{k}.png" for c in "ab" for k in range(20)])
    clips = [{file[:7] for file in part.files} for part in parts_of(tmp_path).images.values()]
    assert (list(map(len, clips)), len(set().union(*clips))) == ([6, 2, 2], 10)


def test_the_users_test_images_with_a_near_copy_in_train_are_left_out(tmp_path):
    write_exposures(tmp_path / "train", "ab", 6, 1)
    for k, name in ((0, "a"), (1, "a"), (6, "b"), (50, "a"), (51, "b")):
        save(ImageOps.mirror(scene(k)), tmp_path / f"test/{name}/{k}.png")
    parts = parts_of(tmp_path)
    assert parts.images["prove"].files == ("test/a/50.png", "test/b/51.png")
    assert parts.notes == ["Left out 3 images of test/ with a near copy in another split."]


def test_a_test_folder_that_is_all_copies_is_split_anew(tmp_path):
    write_exposures(tmp_path / "train", "ab", 10, 2)
    for file in list(tmp_path.glob("train/*/*-1.png")):
        (tmp_path / "test" / file.parent.name).mkdir(parents=True, exist_ok=True)
        file.rename(tmp_path / "test" / file.parent.name / file.name)
    parts = parts_of(tmp_path)
    assert [len(pieces(part)) for part in parts.images.values()] == [12, 4, 4]
    assert parts.notes[0].startswith("Split the images anew")


def test_a_class_that_is_one_scene_is_split_and_the_proof_says_so(tmp_path):
    write_exposures(tmp_path, "a", 1, 15)
    write_images(tmp_path, [f"b/{k}.png" for k in range(30)])
    parts = parts_of(tmp_path)
    assert [part.labels.count("a") for part in parts.images.values()] == [9, 3, 3]
    assert "images of 'a' are near copies of each other" in parts.notes[0]


@pytest.mark.parametrize("counts", [(60, 60, 6), (30, 30, 0)])
def test_a_candidate_that_loses_a_rare_class_or_is_untested_on_it_does_not_win(
    tmp_path, monkeypatch, counts
):
    real = Builder.export

    def export_blind(self, candidate, out, engine):
        if candidate.name == "baseline":
            return real(self, candidate, out, engine)
        linear_model(out, np.diag([1, 1, 0]), [0, 0, -9])
        return "fp32"

    monkeypatch.setattr(Builder, "export", export_blind)
    only_these(monkeypatch, Candidate(name="blind"))
    timed = search._Search._time
    monkeypatch.setattr(
        search._Search, "_time", lambda s, f: 0.1 if f.stem == "blind" else timed(s, f)
    )
    flags = ["--data", tinted(tmp_path / "data", *counts), "--out", tmp_path / "out"]
    told = succeeds(tune, colour_model(tmp_path / "m.onnx"), *flags, "--perturb", "noise").stdout
    assert "Kept the baseline" in told
    assert "&#39;blue&#39;" in (tmp_path / "out/report.html").read_text()


def test_a_result_that_never_finds_a_class_is_unfit_and_exits_with_3(job, tmp_path):
    linear_model(job[0], np.diag([1, 1, 0]), [0, 0, -9])
    for _ in range(2):  # and so does the finished search
        told = run(tune, *job)
        assert (told.exit_code, "Unfit to ship: it never finds 'blue'" in told.stdout) == (3, True)
    assert "Unfit to ship" in (tmp_path / "out/report.html").read_text()


def test_one_answer_throughout_is_said_beside_the_flips(tmp_path):
    flags = ["--data", tinted(tmp_path / "data", 0, 12) / "green", "--out", tmp_path / "out"]
    told = succeeds(tune, constant_model(tmp_path / "m.onnx"), *flags, "--perturb", "noise").stdout
    assert "the same answer, 'red', throughout" in told
    assert "cannot know whether your model has learned from these images" in told


def test_only_the_private_page_holds_pictures_and_no_file_a_link_a_name_or_a_path(
    job, tmp_path, monkeypatch
):
    monkeypatch.delattr(os, "symlink")
    succeeds(tune, *job)
    files = [file for file in (tmp_path / "out").rglob("*") if not file.is_dir()]
    assert not any(file.is_symlink() for file in files)
    marks = b"patient-", b"/9j/4", b"\x89PNG", bytes(tmp_path)
    assert [f.name for f in files if any(m in f.read_bytes() for m in marks)] == ["review.html"]


def invert_an_image(folder):
    for file in folder.glob("data/red/*"):
        ImageOps.invert(Image.open(file)).save(file)


def move_an_image(folder):
    (folder / "data/red/patient-0.png").rename(folder / "data/blue/patient-99.png")


@pytest.mark.parametrize(
    ("change", "saying"),
    [
        (invert_an_image, "another content of the images"),
        (move_an_image, "another list of images"),
        (lambda folder: constant_model(folder / "m.onnx"), "another SOURCE"),
        (lambda folder: constant_model(folder / "out/model.onnx"), "not the file that was proven"),
    ],
)
def test_a_finished_search_is_not_shown_for_other_inputs(job, tmp_path, change, saying):
    succeeds(tune, *job)
    change(tmp_path)
    fails(tune, *job, saying=saying)


def test_the_class_list_and_weights_beside_the_file_count_too(job, tmp_path):
    model = onnx.load(colour_model(job[0], card=False))
    onnx.save(model, job[0], save_as_external_data=True, location="w.bin", size_threshold=0)
    (names := tmp_path / "names.txt").write_text("red\ngreen\nblue")
    job += ["--labels", names, "--mean", 0, "--std", 1]
    succeeds(tune, *job)
    names.write_text("green\nred\nblue")
    fails(tune, *job, saying="another content of --labels")
    names.write_text("red\ngreen\nblue")
    (tmp_path / "w.bin").write_bytes(bytes((tmp_path / "w.bin").stat().st_size))
    fails(tune, *job, saying="another content of the SOURCE")


def test_a_folder_has_one_writer(job, tmp_path):
    with sole_writer(tmp_path / "out"):
        fails(tune, *job, saying="another process is working there")


def test_only_time_worked_is_counted(job, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(search, "prove", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        fails(tune, *job, saying="stopped")
    os.utime(tmp_path / "out/tuning.json", (time.time() - 36_000,) * 2)
    (tmp_path / "out/candidates/run").mkdir()
    (tmp_path / "out/candidates/run/last.safetensors").touch()
    succeeds(tune, *job)
    assert json.loads((tmp_path / "out/tuning.json").read_text())["seconds"] < 3600


def test_a_suspended_process_counts_no_time_and_saves_as_it_goes(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(budget, "time", type("Time", (), {"monotonic": lambda: now[0]}))
    monkeypatch.setattr(budget, "_TICK_SECONDS", 0.001)
    clock = budget.Clock(60, _start=0.0)
    steps = [5, 36_000, 5]
    saved = []

    def tick():
        saved.append(clock.used())
        now[0] += steps.pop(0) if steps else 0

    with clock.ticking(tick):
        while len(saved) < 4:
            time.sleep(0.001)
    assert saved[:4] == [0, 5, 5, 10]


def test_a_sources_unsure_share_is_set_anew_for_each_candidate(job, tmp_path, monkeypatch):
    marked = tmp_path / "marked.onnx"
    succeeds(export, job[0], "--unsure", 0.25, "--calibration", job[2], "--out", marked)
    half = Candidate(name="half", export={"precision": "fp16"})
    only_these(monkeypatch, half)
    succeeds(tune, marked, *job[1:])
    with open_engine(tmp_path / "out/candidates/half.onnx") as engine:
        assert engine.info.card.unsure.share == 0.25


def test_a_proof_of_repeated_files_counts_each_once(job, tmp_path):
    tinted(tmp_path / "data/val", 4, 4, 4, seed=1)
    for name in RGB:
        for k in range(20):
            (tmp_path / "data/test" / name).mkdir(parents=True, exist_ok=True)
            shutil.copy(
                tmp_path / f"data/{name}/patient-7.png", tmp_path / f"data/test/{name}/{k}.png"
            )
        shutil.rmtree(tmp_path / "data" / name)
    assert "57 images as exact copies" in run(tune, *job).stdout
    assert load_results(tmp_path / "out/proof.json").data.images == 3
