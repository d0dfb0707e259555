import csv
import io

import numpy as np
import pytest
from PIL import Image

import wcnn
from tests.support import SAMPLES, fails, noise_image, succeeds, write_images
from tests.toy_models import colour_model, jumpy_model
from wcnn_runtime import open_engine, predict
from wcnn_runtime.cli.predict import predict as command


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
    assert list(rows[0]) == (SAMPLES / "v1/predictions.csv").read_text("utf-8-sig").split()[
        0
    ].split(",")
    (tmp_path / "labels.csv").write_text("file,label\n")
    fails(command, model, "--csv", "labels.csv", "--", "-in", saying="another kind of file")
