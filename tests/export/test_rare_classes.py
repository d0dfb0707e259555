"""A rare class survives INT8 and the lock, or the export is refused."""

import dataclasses
import json
import shutil

import numpy as np
import onnx
import onnxruntime
import pytest
from msgspec.structs import replace
from PIL import Image

import wcnn
from tests.support import fails, succeeds
from tests.toy_models import graph_model, linear_model
from wcnn.card import PhaseLock
from wcnn.data.datasets import read_labelled_images
from wcnn.data.seen import hash_files, record_seen
from wcnn.data.selections import write_selection
from wcnn_export import ExportOptions, export_model
from wcnn_export.cli import export
from wcnn_export.graph import card_of, with_card
from wcnn_export.passes.calibration import Calibration, crops_of
from wcnn_export.passes.int8.judge import Judge
from wcnn_export.passes.int8.quantiser import Quantiser
from wcnn_export.passes.int8.split import split_sample
from wcnn_export.passes.int8.statistics import Observer

pytestmark = pytest.mark.filterwarnings("ignore::wcnn.WcnnWarning")
CLASSES = ("good", "defect")
INT8 = ["--precision", "int8", "--device", "cpu", "--calibration"]
SIDE = 16


@pytest.fixture(autouse=True)
def _small_samples(monkeypatch):
    """So that a few hundred images are a large folder."""
    monkeypatch.setattr("wcnn_export.passes.int8.quantise.SAMPLE_IMAGES", 90)
    monkeypatch.setattr("wcnn_export.passes.int8.quantise.MOST_HELD_OUT", 30)


def parts(count, spot=None, seed=0):
    random = np.random.default_rng(seed)
    pixels = random.normal(128, 8, (count, SIDE, SIDE, 1)).repeat(3, axis=3)
    for image in pixels[: count * (spot is not None)]:
        top, left = random.integers(2, 10, 2)
        image[top : top + 4, left : left + 4] = spot + random.integers(-10, 10)
    return pixels.astype(np.uint8)


def save(folder, images, stem=""):
    folder.mkdir(parents=True, exist_ok=True)
    for number, image in enumerate(images):
        Image.fromarray(image).save(folder / f"{stem}{number}.png")
    return folder


def detector(folder, sign=1, floor=0.0, classes=CLASSES):
    """Finds bright spots, or dark ones. With a ``floor``, good parts leave its layers silent."""
    head = np.zeros((1, len(classes)), "f")
    head[0, 1] = 5
    constants = {
        "mean": np.full((1, 3, 3, 3), sign / 27, "f"),
        "floor": np.float32([-floor]),
        "one": np.ones((1, 1, 1, 1), "f"),
        "head": head,
        "bias": np.float32([0, 5 * (floor - 1), *[-9] * (len(classes) - 2)]),
    }
    nodes = [
        ("Conv", "x mean floor", "a", {}),
        ("Relu", "a", "b", {}),
        ("Conv", "b one", "c", {}),
        ("GlobalMaxPool", "c", "d", {}),
        ("Flatten", "d", "e", {}),
        ("Gemm", "e head bias", "y", {}),
    ]
    shape = ("N", 3, SIDE, SIDE)
    path = graph_model(
        folder / "theirs.onnx", nodes, constants, shape=shape, names=json.dumps(classes)
    )
    export_model(path, folder / "fp32.onnx", ExportOptions(mean=0.5, std=0.25, input="uint8"))
    export_model(folder / "fp32.onnx", folder / "a.onnx", ExportOptions(input="float32"))
    return folder / "a.onnx"


def called_defects(path, images):
    """As a plain client runs the file."""
    fed = (images.transpose(0, 3, 1, 2) / 255 - 0.5) / 0.25
    (logits,) = onnxruntime.InferenceSession(path).run(None, {"images": fed.astype("f")})
    return int(np.sum(logits.argmax(axis=1) == 1))


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    """Three defects among 600 parts, in class folders."""
    root = tmp_path_factory.mktemp("line")
    save(root / "good", parts(597), "good")
    save(root / "defect", parts(3, 235), "defect")
    return root


def laid_out(line, folder, layout):
    """Return the value of --calibration, and any further flags."""
    if layout == "folders":
        return [line]
    if layout == "selection":
        write_selection(read_labelled_images(line), folder / "chosen.json")
        return [folder / "chosen.json"]
    for part in line.iterdir():
        into = folder / "d" / ("monday" if layout == "clips" else "")
        shutil.copytree(part, into, dirs_exist_ok=True)
    if layout != "label file":
        return [folder / "d"]
    rows = (f"{file.name},{file.parent.name}" for file in line.glob("*/*"))
    (folder / "labels.csv").write_text("\n".join(["file,label", *rows]))
    return [folder / "d", "--label-file", folder / "labels.csv"]


@pytest.mark.parametrize("layout", ["folders", "flat", "clips", "label file", "selection"])
def test_a_few_defects_in_a_large_folder_shape_the_ranges(line, tmp_path, layout):
    out = tmp_path / "m.onnx"
    images = laid_out(line, tmp_path, layout)
    told = succeeds(export, detector(tmp_path, floor=0.5), *INT8, *images, "--out", out).stderr
    assert "Verified" in told
    assert "0 of the other 2 layers" in told
    assert ("its answers stand in" in told) == (layout in ("flat", "clips"))
    assert (called_defects(out, parts(40, 235, 1)), called_defects(out, parts(40, None, 1))) == (
        40,
        0,
    )


def test_a_rare_class_among_many_shapes_the_ranges(line, tmp_path):
    source = detector(tmp_path, classes=(*CLASSES, *(f"other {k}" for k in range(40))))
    succeeds(export, source, *INT8, line, "--out", tmp_path / "m.onnx")
    assert called_defects(tmp_path / "m.onnx", parts(40, 235, 1)) == 40


@pytest.mark.parametrize(("sign", "floor", "spot"), [(1, 0, 235), (1, 0.5, 235), (-1, 0.5, 20)])
def test_a_class_without_images_gets_headroom_and_is_named(line, tmp_path, sign, floor, spot):
    out = tmp_path / "m.onnx"
    source = detector(tmp_path, sign, floor)
    told = succeeds(export, source, *INT8, line / "good", "--out", out).stderr
    assert "untested for 'defect'" in told
    assert "Verified" not in told
    assert card_of(onnx.load(out)).export.untested_classes == ("defect",)
    assert called_defects(out, parts(40, spot, 1)) == 40
    again = succeeds(export, out, "--input", "uint8", "--out", tmp_path / "n.onnx").stderr
    assert "untested for 'defect'" in again


def test_a_class_that_the_source_never_finds_is_untested(line, tmp_path):
    options = ExportOptions(precision="int8", device="cpu", calibration=line)
    card = export_model(detector(tmp_path, sign=-1), tmp_path / "m.onnx", options)
    assert card.export.untested_classes == ("defect",)


def test_a_result_that_loses_a_class_is_refused(line, tmp_path, monkeypatch):
    quantise = Quantiser.quantise
    monkeypatch.setattr(Quantiser, "quantise", lambda *given: quantise(*given, headroom=0.4))
    out = tmp_path / "m.onnx"
    saying = ["loses images of 'defect'", "--precision fp16"]
    fails(export, detector(tmp_path), *INT8, line, "--out", out, saying=saying)
    assert not out.exists()


def test_later_passes_cannot_make_verification_refuse_the_choice(tmp_path, monkeypatch):
    """The operating point brings all logits near 0, beside which INT8's error is large."""
    save(tmp_path / "d/good", parts(20))
    save(tmp_path / "d/defect", parts(20, 140))
    detector(tmp_path)
    quantise = Quantiser.quantise
    monkeypatch.setattr(Quantiser, "quantise", lambda *given: quantise(*given, headroom=0.6))
    monkeypatch.setattr("wcnn_export.passes.int8.quantise.with_headroom", lambda choice, *_: choice)
    options = ExportOptions(precision="int8", calibration=tmp_path / "d", recall="defect=60")
    card = export_model(tmp_path / "a.onnx", tmp_path / "m.onnx", options)
    assert 0.05 < card.export.logit_error < 0.3


def sample_of(proto, calibration):
    def run(files):
        seen = Observer(proto, ())(crops_of(files, card_of(proto).preprocessing))
        return ((int(each.outputs.argmax()), each) for each in seen)

    return Calibration(ExportOptions(calibration=calibration), card_of(proto)).sample(run, 90, 30)


def having_seen(path, files):
    proto = onnx.load(path)
    return with_card(proto, replace(card_of(proto), seen=record_seen([hash_files(files)], None)))


def test_unseen_images_judge_and_a_rare_class_sets_the_ranges(line, tmp_path):
    learned = sorted(line.glob("good/*"))[20:]
    sample = sample_of(having_seen(detector(tmp_path), learned), line)
    for_ranges, held_out = split_sample(sample, 30)
    assert {sample.files[k] for k in held_out} == set(line.glob("good/*")) - set(learned)
    assert sample.truth[for_ranges].sum() == 3
    assert not set(for_ranges) & set(held_out)


def test_a_group_stays_on_one_side(line, tmp_path):
    images = read_labelled_images(line)
    images = dataclasses.replace(images, groups=tuple(k // 30 for k in range(len(images))))
    write_selection(images, tmp_path / "chosen.json")
    sample = sample_of(onnx.load(detector(tmp_path)), tmp_path / "chosen.json")
    for_ranges, held_out = split_sample(sample, 30)
    assert len(held_out) > 20
    assert not set(sample.groups[for_ranges]) & set(sample.groups[held_out])
    one_clip = dataclasses.replace(sample, groups=0 * sample.groups)
    assert len(split_sample(one_clip, 30).held_out) == 30


def test_seen_images_are_judged_as_if_some_were_near_ties(line, tmp_path):
    """All lead by about 4, and the other graph's leads are 3 less."""
    proto = having_seen(detector(tmp_path), list(line.glob("*/*")))
    other = onnx.load(tmp_path / "a.onnx")
    (bias,) = (each for each in other.graph.initializer if each.name == "bias")
    bias.CopyFrom(onnx.numpy_helper.from_array(np.float32([0, -2]), "bias"))
    seen = sample_of(proto, line)
    unseen = dataclasses.replace(seen, is_seen=~seen.is_seen)
    held_out = split_sample(seen, 30).held_out
    assert Judge(proto, unseen, held_out).error_of(other).disagreement < 0.01
    assert Judge(proto, seen, held_out).error_of(other).disagreement > 0.05


def test_a_balanced_folder_is_not_read_to_its_end(tmp_path):
    card = card_of(onnx.load(detector(tmp_path)))
    save(save(tmp_path / "d", parts(100), "a"), parts(100, 235), "b")
    answers = iter([(0, None), (1, None)] * 100)
    calibration = Calibration(ExportOptions(calibration=tmp_path / "d"), card)
    assert len(calibration.sample(lambda _: answers, 90, 30).files) == 90
    assert len(list(answers)) > 100


def waves(count, has_mark, phases=(1, 3)):
    """Stripes, whose crest draws the lock's crop down and off a mark on the top rows."""
    rows = np.arange(64)
    for phase in np.linspace(*phases, count):
        levels = 100 + 60 * np.cos(2 * np.pi * (rows - 31.5 - phase - 1) / (64 / 6))
        levels[:2] = 255 if has_mark else 100
        yield np.tile(levels[:, None], (1, 64)).astype(np.uint8)


def edge_inspector(folder, whole_frame=True):
    weights = np.zeros((2, 3, 64, 64))
    weights[1, :, :2] = 1 / 384
    proto = onnx.load(linear_model(folder / "a.onnx", weights, [1.5, 0], classes=CLASSES, size=64))
    inputs = wcnn.Preprocessing(size=64, whole_frame=whole_frame)
    with_card(proto, replace(card_of(proto), preprocessing=inputs))
    onnx.save(proto, folder / "a.onnx")
    return [folder / "a.onnx", "--phase-lock", "--out", folder / "m.onnx"]


def test_the_lock_on_whole_frames_needs_images_or_training(tmp_path):
    fails(export, *edge_inspector(tmp_path), saying=["sees the whole frame", "--calibration"])
    assert not (tmp_path / "m.onnx").exists()
    trained = wcnn.create_model("test_resnet", 2)
    inputs, lock = wcnn.Preprocessing(size=64, whole_frame=True), PhaseLock(margin=12, cutoff=1)
    trained.card = replace(trained.card, preprocessing=inputs, phase_lock=lock)
    assert export_model(trained, tmp_path / "m.onnx").is_locked
    succeeds(export, *edge_inspector(tmp_path, whole_frame=False))


@pytest.mark.parametrize("classes", [2, 1000])
def test_the_lock_on_an_unknown_graph_needs_images_or_a_crop(tmp_path, classes):
    source = linear_model(tmp_path / "a.onnx", np.ones((classes, 3)), size=64, card=False)
    (tmp_path / "names").write_text("\n".join(f"class {k}" for k in range(classes)))
    flags = [source, "--mean", 0.5, "--std", 0.25, "--labels", tmp_path / "names", "--phase-lock"]
    flags += ["--out", tmp_path / "m.onnx"]
    if classes == 2:
        fails(export, *flags, saying=["crop fraction of 1", "--calibration"])
        flags += ["--crop-fraction", 0.875]
    succeeds(export, *flags)


@pytest.mark.parametrize("whole_frame", [False, True])
@pytest.mark.parametrize("is_labelled", [False, True])
def test_a_lock_that_loses_a_rare_class_is_refused(tmp_path, whole_frame, is_labelled):
    save(tmp_path / "d" / ("good" * is_labelled), waves(80, False), "good")
    save(tmp_path / "d" / ("defect" * is_labelled), waves(2, True), "defect")
    flags = [*edge_inspector(tmp_path, whole_frame), "--calibration", tmp_path / "d"]
    fails(export, *flags, saying=["loses images of 'defect'", "without --phase-lock"])
    assert not (tmp_path / "m.onnx").exists()


def test_a_lock_passes_on_whole_frames_only_with_every_class(tmp_path):
    flags = [*edge_inspector(tmp_path), "--calibration", tmp_path / "d"]
    save(tmp_path / "d/good", waves(10, False))
    fails(export, *flags, saying="needs images in which it finds 'defect'")
    save(tmp_path / "d/defect", np.full((5, 64, 64), 255, np.uint8))
    fails(export, *flags, saying="needs 20 images")
    save(tmp_path / "d/good", waves(20, False))
    assert "changes 0 of 25" in succeeds(export, *flags).stderr


@pytest.mark.parametrize(
    ("is_labelled", "whole_frame", "changed", "saying"),
    [
        (True, False, 5, "lowers top-1 from 100.0% to 90.0%"),
        (False, False, 8, "changes 16% of the answers"),
        (False, True, 4, "only labels could excuse"),
    ],
)
def test_a_lock_that_harms_all_classes_alike_is_refused(
    tmp_path, monkeypatch, is_labelled, whole_frame, changed, saying
):
    save(tmp_path / "d" / ("good" * is_labelled), np.full((50, 64, 64), 100, np.uint8), "good")
    save(tmp_path / "d" / ("defect" * is_labelled), np.full((50, 64, 64), 255, np.uint8), "defect")

    def answers(proto, files):
        """The lock swaps the first few of each class."""
        few = changed if card_of(proto).phase_lock else 0
        return [int(("defect" in f.name) != (int(f.stem.lstrip("gdefcto")) < few)) for f in files]

    monkeypatch.setattr("wcnn_export.passes.lock_check.answers_of", answers)
    monkeypatch.setattr("wcnn_export.passes.lock_check._changes_under_a_shift", lambda *_: 0.03)
    flags = [*edge_inspector(tmp_path, whole_frame), "--calibration", tmp_path / "d"]
    fails(export, *flags, saying=saying)
