import csv
import io
import threading
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageSequence

import wcnn
from tests.support import SAMPLES, fails, noise_image, succeeds, write_images
from tests.toy_models import colour_model, jumpy_model
from wcnn_runtime import open_engine, predict
from wcnn_runtime.cli.predict import as_csv
from wcnn_runtime.cli.predict import predict as command
from wcnn_runtime.engines.protocol import Outputs
from wcnn_runtime.inference.predict import PREDICTIONS, Guess, Prediction, Predictions


def test_every_kind_of_input_gives_the_files_answer(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    noise_image().save(path := tmp_path / "turned.png", exif=exif)
    upright = wcnn.load_image(path)
    with open_engine(jumpy_model(tmp_path / "m.onnx")) as engine, path.open("rb") as file:
        (expected,) = predict(engine, path).predictions
        data, pixels = path.read_bytes(), np.asarray(upright)
        for source in (
            data,
            io.BytesIO(data),
            file,
            Image.open(path),
            upright,
            pixels,
            pixels[None],
        ):
            (answer,) = predict(engine, source).predictions
            assert answer.top == expected.top
        mixed = predict(engine, iter([data, path, pixels[..., 0]])).predictions
    assert [answer.file for answer in mixed] == ["<image 0>", str(path), "<image 2>"]


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (b"hello", "not a JPEG"),
        (np.zeros((3, 8, 8), np.uint8), r"uint8 \[3, 8, 8\], not H×W×3"),
        (np.zeros((8, 8, 3)), "float64"),
        (np.zeros((0, 8, 3), np.uint8), "no pixels"),
        (7, "cannot decode"),
    ],
    ids=["text", "planes", "floats", "empty", "number"],
)
def test_what_is_no_image_is_named_by_its_position(tmp_path, source, words):
    with (
        open_engine(colour_model(tmp_path / "m.onnx")) as engine,
        pytest.raises(wcnn.WcnnError, match=f"<image 1>: .*{words}"),
    ):
        predict(engine, [noise_image(), source])


def test_a_table_in_natural_order_whose_names_stay_text(tmp_path, monkeypatch):
    monkeypatch.chdir(write_images(tmp_path, ["-in/f10.png", "-in/f2.png"]))
    model = colour_model(tmp_path / "m.onnx", classes=("=1+1", "007", "é, or\nso"))
    for _ in range(2):  # its own table may be replaced
        succeeds(command, model, "--csv", "out.csv", "--", "-in")
    with (tmp_path / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["file"] for row in rows] == ["'-in/f2.png"] * 3 + ["'-in/f10.png"] * 3
    assert {row["index"]: row["label"] for row in rows} == {
        "0": "'=1+1",
        "1": "'007",
        "2": "é, or\nso",
    }
    assert sum(float(row["probability"]) for row in rows) == pytest.approx(2, abs=1e-4)
    stored = (SAMPLES / "v3/predictions.csv").read_text("utf-8-sig")
    assert list(rows[0]) == [*stored.split()[0].split(","), "unknown"]
    (tmp_path / "labels.csv").write_text("file,label\n")
    fails(command, model, "--csv", "labels.csv", "--", "-in", saying="another kind of file")


MISREAD = [
    "1-Mar", "Mar-1", "12-Dec-24", "MARCH1", "SEPT2", "Mar 1, 2024", "1 1/2", "9:30 PM", "7 a",
    "2024-01-02T10:00:00Z", "1E5", "2.5e-3", "50 €", "¥100", "(5)", "5%", "#N/A", "#DIV/0!", "TRUE",
    "\t=1", "＝1", "@me", "'quoted", "1" * 300,
]  # fmt: skip
PLAIN = ["may", "marker2", "decoy 1", "e1", "t2", "1a", "1.png", "n01440764", "1" * 300 + "x"]


def test_only_names_that_a_spreadsheet_would_misread_get_an_apostrophe():
    guesses = [Guess(name, 0, 1) for name in MISREAD + PLAIN]
    answers = Predictions(model="", provider="", predictions=[Prediction("a", guesses)], skipped=[])
    rows = csv.DictReader(io.StringIO(as_csv(answers).decode("utf-8-sig")))
    assert [row["label"] for row in rows] == [f"'{name}" for name in MISREAD] + PLAIN


def encoded(image, kind="PNG"):
    image.save(file := io.BytesIO(), kind)
    return file.getvalue()


COLOURS = [Image.new("RGB", (16, 16), colour) for colour in ("red", "lime", "blue")]


def one_array():
    buffer = np.zeros((16, 16, 3), np.uint8)
    for image in COLOURS:
        buffer[:] = image
        yield buffer


def one_canvas():
    canvas = Image.new("RGB", (16, 16))
    for image in COLOURS:
        canvas.paste(image)
        yield canvas


def one_bytearray():
    buffer = bytearray()
    for image in COLOURS:
        buffer[:] = encoded(image)
        yield buffer


def one_open_file():
    file = io.BytesIO()
    for image in COLOURS:
        file.seek(0)
        file.write(encoded(image, "BMP"))
        file.seek(0)
        yield file


def pages():
    COLOURS[0].save(file := io.BytesIO(), "TIFF", save_all=True, append_images=COLOURS[1:])
    return ImageSequence.Iterator(Image.open(file))


@pytest.fixture
def engine(tmp_path):
    with open_engine(colour_model(tmp_path / "m.onnx")) as engine:
        yield engine


@pytest.mark.parametrize("frames", [one_array, one_canvas, one_bytearray, one_open_file, pages])
def test_an_iterator_may_reuse_one_object(engine, frames):
    answers = predict(engine, frames()).predictions
    assert [answer.top[0].label for answer in answers] == ["red", "green", "blue"]


def test_an_iterator_is_read_lazily_in_the_callers_thread(engine):
    threads = set()

    def camera():
        for _ in range(200):
            threads.add(threading.current_thread())
            yield np.zeros((300, 300, 3), np.uint8)

    tracemalloc.start()
    answers = predict(engine, camera()).predictions
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (len(answers), threads) == (200, {threading.current_thread()})
    assert peak < 50 * 300 * 300 * 3


FORMS = [
    lambda image: image,
    lambda image: image.convert("P"),
    lambda image: np.asarray(image.convert("L")),
    lambda image: np.asarray(image).astype(np.uint16) * 257,
    lambda image: encoded(image, "JPEG"),
    np.asarray,
]
SIDES = st.integers(1, 90)
PICTURES = st.builds(noise_image, st.integers(0, 99), st.tuples(SIDES, SIDES))
SOURCES = st.builds(lambda form, image: form(image), st.sampled_from(FORMS), PICTURES)


@pytest.mark.parametrize("batch", ["N", 3])
def test_a_batch_equals_its_single_images(tmp_path, monkeypatch, batch):
    monkeypatch.setattr("wcnn_runtime.inference.inputs._BATCH_PIXELS", 4 * 16 * 16)

    def table(answers):
        return [[g.probability for g in sorted(a.top, key=lambda g: g.index)] for a in answers]

    @settings(max_examples=20)
    @given(st.lists(SOURCES, min_size=2, max_size=9), st.sampled_from([list, iter]))
    def check(sources, collected):
        alone = [predict(engine, source).predictions[0] for source in sources]
        together = predict(engine, collected(sources)).predictions
        np.testing.assert_allclose(table(together), table(alone), rtol=1e-3, atol=1e-30)

    with open_engine(jumpy_model(tmp_path / "m.onnx", batch=batch)) as engine:
        check()


@pytest.mark.parametrize("last", ["typo.png", "typo.mp4", "typo", "empty", "text.mp4"])
def test_a_bad_last_path_is_refused_before_any_work(engine, tmp_path, monkeypatch, last):
    (tmp_path / "empty").mkdir()
    (tmp_path / "text.mp4").write_text("hello")
    monkeypatch.setattr(engine, "run", lambda _: pytest.fail("the work began"))
    with pytest.raises(wcnn.WcnnError, match=f"/{last}: "):
        predict(engine, [*COLOURS, tmp_path / last])


@pytest.fixture
def photos(tmp_path, monkeypatch):
    """The third of four images is damaged."""
    monkeypatch.chdir(write_images(tmp_path, [f"in/{k}.png" for k in range(4)]))
    (tmp_path / "in/2.png").write_text("hello")
    (tmp_path / "in/raw.dng").write_text("hello")
    return [colour_model(tmp_path / "m.onnx"), "in", "--top", 1, "--json", "p.json"]


def test_a_late_failure_saves_and_prints_what_was_finished(photos, tmp_path):
    told = fails(command, *photos, "--csv", "p.csv", saying=["2.png: damaged", "unfinished: 2"])
    assert [line[:8] for line in told.stdout.splitlines()] == ["in/0.png", "in/1.png"]
    saved = PREDICTIONS.decode((tmp_path / "p.json").read_text(), "p.json")
    assert (saved.format_version, len(saved.predictions)) == (4, 2)
    assert saved.unfinished.startswith("in/2.png: damaged")
    rows = list(csv.DictReader((tmp_path / "p.csv").read_text("utf-8-sig").splitlines()))
    assert [row["rank"] for row in rows] == ["1", "1", "unfinished"]


def test_what_is_passed_over_is_counted_and_saved(photos, tmp_path):
    told = succeeds(command, *photos, "--skip-bad").stderr
    assert "in whole or in part: 1" in told
    assert "1, such as in/raw.dng" in told
    saved = PREDICTIONS.decode((tmp_path / "p.json").read_text(), "p.json")
    assert (saved.skipped, saved.ignored) == (["in/2.png"], ["in/raw.dng"])
    assert (saved.format_version, saved.unfinished) == (4, None)


def test_a_failed_save_loses_no_other_output(photos, tmp_path, monkeypatch):
    def full_for_json(path, data):
        if path.suffix == ".json":
            raise wcnn.WcnnError("no space left")
        path.write_bytes(data)

    monkeypatch.setattr("wcnn_runtime.cli.predict.write_atomic", full_for_json)
    told = fails(command, *photos, "--skip-bad", "--csv", "p.csv", saying="no space left")
    assert "in/3.png" in told.stdout
    assert b"in/3.png" in (tmp_path / "p.csv").read_bytes()


def test_the_error_holds_the_answers_before_a_bad_path_or_a_failing_engine(engine, monkeypatch):
    with pytest.raises(wcnn.WcnnError, match=r"typo\.png: no such file") as caught:
        predict(engine, iter([*COLOURS, "typo.png"]))
    assert len(caught.value.partial.predictions) == 3
    monkeypatch.setattr("wcnn_runtime.inference.inputs._BATCH_PIXELS", 2 * 16 * 16)
    outputs = iter([np.zeros((2, 3)), np.full((1, 3), np.nan)])
    monkeypatch.setattr(engine, "outputs", lambda images: Outputs.of(len(images), next(outputs)))
    with pytest.raises(wcnn.WcnnError, match="not finite") as caught:
        predict(engine, COLOURS)
    assert len(caught.value.partial.predictions) == 2


@pytest.mark.parametrize(("version", "is_unfinished"), [("v1", False), ("v2", True)])
def test_stored_predictions_open(version, is_unfinished):
    stored = PREDICTIONS.decode((SAMPLES / version / "predictions.json").read_text(), version)
    assert (len(stored.predictions), bool(stored.unfinished)) == (2, is_unfinished)
