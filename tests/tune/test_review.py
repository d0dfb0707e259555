"""What a search shows the user to mend, and what it advises."""

import csv
import io
from collections import Counter
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import wcnn
from tests.browser import opened
from tests.export.test_unknown import COLOURS, YELLOW, fill, refused, scene
from tests.pictures import save
from tests.support import fails, noise_image, scrambled, succeeds
from tests.toy_models import colour_model, linear_model
from tests.tune.given import only_these
from wcnn.data.datasets import LabelledImages
from wcnn.data.selections import read_selection
from wcnn.io.spreadsheets import as_text, from_text
from wcnn_training import LabelAudit
from wcnn_tune import TuneOptions, planning, schedule, tune
from wcnn_tune.auditing import learning_curve
from wcnn_tune.cli import tune as command
from wcnn_tune.report.advice import about_labels
from wcnn_tune.report.findings import Finding, Findings, as_label_file
from wcnn_tune.report.review import write_findings
from wcnn_tune.splits import read_dataset, split_dataset
from wcnn_tune.state import Candidate, Design, Ranked

pytestmark = pytest.mark.filterwarnings("ignore::wcnn.WcnnWarning")

HOSTILE = ("007", '=1+1 "><img src=x onerror=alert(1)>', "<script>alert(1)<script>&amp;")
DESIGN = Design(model="test_resnet", size=(32, 32))
MISFILED = [f"{HOSTILE[0]}/misfiled-{k}.png" for k in range(6)]


@pytest.fixture(scope="module")
def searched(tmp_path_factory):
    """A search from class folders, in which a few green scenes are filed as red."""
    folder = tmp_path_factory.mktemp("searched")
    data = fill(folder / "data", dict(zip(HOSTILE, COLOURS.values(), strict=True)), range(90))
    for number, file in enumerate(MISFILED):
        save(scene(COLOURS["green"], [7, number]), data / file)
    for name in HOSTILE[1:]:
        save(scene(COLOURS["blue"], 99), data / name / "twice.png")
    wcnn.save(scrambled("test_resnet"), weights := folder / "weights.safetensors")
    flags = DESIGN.flags | {"recipe": "probe"}
    probe = Candidate(name="baseline", run="baseline", design=DESIGN, train=flags)
    real = planning.time_model

    def steps(search):
        search.state.ranking[:] = [Ranked(DESIGN, 0.9, view_seconds=1e-3)]
        yield from [] if search.state.is_audited else [schedule.Audit(60)]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("wcnn_training.run.initialisation.imagenet_weights", lambda _: str(weights))
        toy = str(colour_model(folder / "toy.onnx"))
        patch.setattr(planning, "time_model", lambda options, _, engine: real(options, toy, engine))
        only_these(patch)
        patch.setattr(schedule, "_previews", lambda _: False)
        patch.setattr(schedule, "_baseline", lambda _: probe)
        patch.setattr(schedule, "_trainings", steps)
        options = TuneOptions(data=data, out=folder / "out", perturb="noise", max_time=9)
        return options, tune(options)


def table_of(out):
    rows = csv.DictReader((out / "review.csv").read_text("utf-8-sig").splitlines())
    return [{name: from_text(cell) for name, cell in row.items()} for row in rows]


def test_a_model_from_folders_says_unknown_by_default(searched):
    _, tuned = searched
    frames = [Image.new("RGB", (32, 32), (level,) * 3) for level in (0, 128, 255)]
    assert refused(tuned.model, [*frames, scene(COLOURS["red"], 5)]) == [True] * 3 + [False]
    assert any(line.startswith("called unknown, %") for line in tuned.summary)


@pytest.mark.parametrize(
    ("has_source", "flags", "images", "share"),
    [
        (0, {"unknown": 0}, 90, 0),
        (0, {}, 9, None),
        (1, {}, 90, None),
        (1, {"unknown": 0.1}, 90, 0.1),
    ],
)
def test_it_is_off_if_asked_or_images_are_few_or_a_client_exists(
    monkeypatch, tmp_path, has_source, flags, images, share
):
    toy = str(colour_model(tmp_path / "toy.onnx"))
    real = planning.time_model
    monkeypatch.setattr(planning, "time_model", lambda options, _, e: real(options, toy, e))
    data = fill(tmp_path / "data", COLOURS, range(images))
    options = TuneOptions(source=toy if has_source else None, data=data, out=tmp_path, **flags)
    plan, _ = planning.make_plan(options, read_dataset(options))
    assert plan.unknown == share
    assert ("needs 50 images to choose on" in " ".join(plan.notes)) == (images == 9)


def test_a_source_gets_it_when_asked_and_keeps_it(monkeypatch, tmp_path):
    only_these(monkeypatch)
    monkeypatch.setattr(planning, "_can_train", lambda *_: False)
    flags = "--data", fill(tmp_path / "data", COLOURS, range(20)), "--perturb", "noise"
    source = colour_model(tmp_path / "toy.onnx", size=32)
    fails(command, source, *flags, "--out", tmp_path / "a", "--unknown", 0.01, saying="needs 100")
    succeeds(command, source, *flags, "--out", tmp_path / "a", "--unknown", 0.05)
    succeeds(command, tmp_path / "a/model.onnx", *flags, "--out", tmp_path / "b")
    assert refused(tmp_path / "b/model.onnx", scene(YELLOW, 0)) == [True]


def test_the_table_puts_wrong_labels_first_and_changes_none(searched):
    options, _ = searched
    proof = set(read_selection(options.out / "parts/prove.json").files)
    rows = table_of(options.out)
    planted = set(MISFILED) - proof
    assert planted
    assert planted <= {row["file"] for row in rows[: len(planted) + 2]}
    assert {row["suggested"] for row in rows if row["file"] in planted} == {HOSTILE[1]}
    assert not proof & {row["file"] for row in rows if row["doubted"] == "yes"}
    again = TuneOptions(data=options.data, out="unused", label_file=options.out / "review.csv")
    assert read_dataset(again).fingerprint() == read_dataset(options).fingerprint()
    assert "'=1+1" in (options.out / "review.csv").read_text("utf-8-sig")


def test_a_corrected_label_never_reaches_the_proof(searched, tmp_path):
    options, _ = searched
    rows = table_of(options.out)
    for row in rows[:150]:
        row |= {"label": row["suggested"] or row["label"], "doubted": "yes"}
    with (file := tmp_path / "mended.csv").open("w", newline="") as text:
        csv.writer(text, delimiter=";").writerows([rows[0], *(row.values() for row in rows)])
    again = TuneOptions(data=options.data, out="unused", label_file=file, seed=5)
    dataset = read_dataset(again)
    assert dict(zip(dataset.images.files, dataset.images.labels, strict=True)) == {
        row["file"]: row["label"] for row in rows
    }
    parts, _ = split_dataset(dataset, again, dict.fromkeys(["train", "choose", "prove"], 999), None)
    assert not {row["file"] for row in rows[:150]} & set(parts["prove"].files)


def test_the_table_of_a_root_with_splits_reads_back(tmp_path):
    for split in ("train", "val", "test"):  # whose files have the same names
        fill(tmp_path / "data" / split, dict(zip("012", COLOURS.values(), strict=True)), range(2))
    dataset = read_dataset(TuneOptions(data=tmp_path / "data", out="unused"))
    rows = [Finding("doubtful", f"{split}/0/1.png", "0", "2", "") for split in ("val", "test")]
    table = as_label_file(Findings(rows, Counter(), {"test/0/1.png"}), dataset)
    (file := tmp_path / "review.csv").write_bytes(table)
    again = read_dataset(TuneOptions(data=tmp_path / "data", out="unused", label_file=file))
    assert (again.fingerprint(), again.splits) == (dataset.fingerprint(), dataset.splits)
    assert again.doubted == {"val/0/1.png"}


@given(st.text("'=-1.a @", max_size=4))
def test_a_name_comes_back_from_a_spreadsheet_as_it_went(name):
    assert from_text(as_text(name)) == name


@pytest.mark.parametrize("width", [1280, 360])
def test_both_pages_of_a_search(searched, width):
    options, tuned = searched
    with opened(options.out / "review.html", width) as page:
        assert "misfiled" in page.inner_text("#doubtful figure")
        assert page.locator("#copies strong").all_inner_texts() in (
            [f"{a} → {b}" for a, b in (order, order[::-1])]
            for order in (HOSTILE[1:], HOSTILE[:0:-1])
        )
    with opened(tuned.report, width) as page:
        assert page.inner_text("h2").startswith("Each class's recall")
        assert set(page.locator(".recalls tbody th").all_inner_texts()) == set(HOSTILE)
        assert "a probe's mean recall went from" in page.inner_text(".next")
        assert "misfiled" not in page.content()


@cache
def thumbnail(seed):
    noise_image(seed, (20, 16)).resize((160, 128)).save(encoded := io.BytesIO(), "JPEG")
    return encoded.getvalue()


def many_findings(classes, images):
    names = [f"{HOSTILE[k % 3]}</script>{k}" for k in range(classes)]
    random = np.random.default_rng(0)
    labels = random.integers(classes, size=images)
    answers = (labels + (random.random(images) < 0.2)) % classes
    pairs = [(names[a], names[b]) for a, b in zip(labels, answers, strict=True)]
    rows = [
        Finding(kind, f"{label}/{k}.png", label, answer, "note")
        for kind in ("wrong", "doubtful")
        for k, (label, answer) in enumerate(pairs)
        if label != answer
    ]
    return Findings(rows, Counter(pairs), set())


@pytest.mark.parametrize(("classes", "width"), [(2, 1280), (2, 360), (1000, 1280), (1000, 360)])
def test_the_matrix_filters_twenty_thousand_images(tmp_path, classes, width):
    findings = many_findings(classes, 20_000)
    path = tmp_path / "review.html"
    write_findings(path, findings, lambda file: thumbnail(len(file)), strip=None, table=None)
    with opened(path, width) as page:
        assert page.locator("figure").count() == 36  # which keeps it quick
        assert page.locator(".matrix tbody tr").count() == min(classes, 15)
        cell = page.locator(".matrix button").first
        cell.click()
        assert page.inner_text("#wrong .count") == cell.inner_text()
        assert set(page.locator("section strong").all_inner_texts()) == {
            cell.get_attribute("title")
        }
        cell.click()
        page.locator("#wrong .more").click()
        assert page.locator("#wrong figure").count() == 36
        name = findings.rows[0].label
        page.select_option("#class", value=name)
        own = sum(name in row[2:4] for row in findings.rows if row.kind == "wrong")
        assert page.inner_text("#wrong .count") == str(own)


@pytest.mark.parametrize("classes", [2, 1000])
def test_the_report_opens_with_the_recalls_and_weighs_them_by_the_mix(
    monkeypatch, tmp_path, classes
):
    """The model always gives the first class, which has nine in ten of the images."""
    names = [f"{HOSTILE[k % 3]}{k}" for k in range(classes)]
    bias = np.eye(classes)[0]
    source = linear_model(tmp_path / "m.onnx", np.zeros((classes, 3)), bias, classes=names)
    shown = names[:20]
    for number in range(9 * (len(shown) - 1)):
        save(noise_image(number, (16, 16)), tmp_path / f"d/val/{names[0]}/{number}.png")
    for split, copies in (("test", 2), ("val", 0)):
        for k, number in np.ndindex(len(shown), copies):
            image = noise_image([k, number], (16, 16))
            save(image, tmp_path / f"d/{split}/{names[k]}/{number}.png")
    only_these(monkeypatch)
    tuned = tune(
        TuneOptions(source=source, data=tmp_path / "d", out=tmp_path / "o", perturb="noise")
    )
    first = 9 * (len(shown) - 1) + 2
    share = 100 * first / (first + 2 * (len(shown) - 1))
    (row,) = (line for line in tuned.summary if line.startswith("top-1 in your mix"))
    assert f"  {share:.1f} [" in row
    for width in (1280, 360):
        with opened(tuned.report, width) as page:
            assert page.locator(".recalls tbody tr:visible").count() == min(classes, 12)
            assert page.inner_text(".recalls tbody th") != names[0]


@pytest.mark.parametrize(
    ("images", "wrong", "verdict"),
    [(400, 10, "should help"), (400, 80, "would add little"), (8, 1, "too few to tell")],
)
def test_the_advice_follows_the_learning_curve(tmp_path, images, wrong, verdict):
    """With half of the labels, four tenths of the class 'b' are wrong."""
    labels = ("a",) * (images // 2) + ("b",) * (images // 2)
    half, whole = (np.arange(images) < images - n for n in (round(0.2 * images), wrong))
    answers = np.eye(2)[
        [int(label == "b" and right) for label, right in zip(labels, whole, strict=True)]
    ]
    found = LabelledImages(tmp_path, tuple(map(str, range(images))), labels)
    audit = LabelAudit(found, ("a", "b"), answers, {150: half * 1.0, 300: whole * 1.0})
    first, second = about_labels(learning_curve(audit, DESIGN))
    assert verdict in first
    assert f"from 150 to 300, a probe's mean recall went from {half.mean():.1%} to " in first
    assert second.startswith("If you add any, start with 'b'")
    assert second.endswith("taken for 'a'.")
