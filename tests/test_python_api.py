"""The library checks what the commands check, takes what people type, and keeps quiet."""

import json
import logging
import subprocess
import sys
from pathlib import Path

import msgspec
import numpy as np
import pytest
import safetensors.torch
from PIL import Image

import wcnn
import wcnn_runtime
from tests.support import SAMPLES, noise_image, scrambled
from tests.toy_models import colour_model
from wcnn import Preprocessing
from wcnn.card import CARD, CARD_KEY
from wcnn_export import ExportOptions
from wcnn_runtime import BenchOptions, benchmark, load_results, open_engine, predict, save_results
from wcnn_training import TrainOptions

NEEDED = {TrainOptions: {"data": "d", "out": "o"}}


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (BenchOptions, "runs", -1),
        (BenchOptions, "limit", -1),
        (BenchOptions, "limit", 2.5),
        (BenchOptions, "batches", []),
        (BenchOptions, "device", "gpu"),
        (BenchOptions, "mean", (123, 116, 103)),
        (BenchOptions, "data", 7),
        (ExportOptions, "precision", "int4"),
        (ExportOptions, "input_size", (1, 2, 3)),
        (ExportOptions, "workspace_mib", 0),
        (TrainOptions, "epochs", 0),
        (TrainOptions, "lr", float("inf")),
        (TrainOptions, "recipe", "mnist"),
        (TrainOptions, "workers", -1),
        (TrainOptions, "seed", -1),
        (Preprocessing, "mean", (0.5,)),
        (Preprocessing, "mean", (123, 116, 103)),
        (Preprocessing, "interpolation", "nearest"),
    ],
)
def test_a_bad_value_is_refused_by_name(kind, name, value):
    with pytest.raises(wcnn.WcnnError, match=f"^{name}="):
        kind(**NEEDED.get(kind, {}), **{name: value})


def test_lists_arrays_and_single_numbers_stand_for_tuples():
    assert Preprocessing(size=96, mean=[0.5] * 3, std=np.full(3, 0.25)) == Preprocessing(
        size=(96, 96), mean=(0.5, 0.5, 0.5), std=(0.25, 0.25, 0.25)
    )
    assert BenchOptions(batches=8, limit=np.int64(3)) == BenchOptions(batches=(8,), limit=3)
    assert ExportOptions(batch_profile=[1, 2, 4]).batch_profile == (1, 2, 4)


def test_one_path_is_not_a_list_of_letters(colours, tmp_path):
    model, image = colour_model(tmp_path / "m.onnx"), colours / "test/red/0.png"
    with open_engine(model) as engine:
        assert predict(engine, str(image)) == predict(engine, image) == predict(engine, [image])
        for top in (-1, 0):
            with pytest.raises(wcnn.WcnnError, match=r"^top="):
                predict(engine, image, top=top)
    assert [m.name for m in benchmark(str(model), BenchOptions(batches=1, runs=10)).models] == ["m"]


@pytest.mark.parametrize("mode", sorted(set(Image.MODES) - {"LAB"}))
def test_preprocess_takes_any_mode(mode):
    grey = noise_image().convert("L").point(lambda level: 255 * (level > 127))
    if mode.startswith("I;16"):
        image = Image.frombytes(mode, grey.size, np.asarray(grey).repeat(2).tobytes())
    else:
        image = grey.convert({"La": "LA", "RGBa": "RGBA"}.get(mode, "RGB")).convert(mode)
    actual, expected = (wcnn.preprocess(each, Preprocessing(size=16)) for each in (image, grey))
    np.testing.assert_allclose(actual, expected, atol=0.05)


def test_nothing_is_saved_that_would_not_load(tmp_path):
    one_channel = msgspec.structs.replace(Preprocessing(), mean=(0.5,), std=(0.5,))
    with pytest.raises(wcnn.WcnnError, match="nothing was written"):
        wcnn.save(wcnn.create_model("resnet18", 2), tmp_path / "m", preprocessing=one_channel)
    results = msgspec.structs.replace(load_results(SAMPLES / "v1/results.json"), threads="all")
    with pytest.raises(wcnn.WcnnError, match="nothing was written"):
        save_results(results, tmp_path / "r.json")
    assert not list(tmp_path.iterdir())


def test_a_stored_card_opens_where_the_same_arguments_are_refused(tmp_path):
    model = scrambled("resnet18", 2)
    card = json.loads(CARD.encode(model.card, "f"))
    card["preprocessing"]["mean"] = [123, 116, 103]
    safetensors.torch.save_file(model.state_dict(), tmp_path / "m", {CARD_KEY: json.dumps(card)})
    wcnn.save(wcnn.load(tmp_path / "m"), tmp_path / "again")
    assert wcnn.load(tmp_path / "again").card.preprocessing.mean == (123, 116, 103)


@pytest.mark.slow
def test_the_whole_job_prints_nothing_and_leaves_logging_alone(colours, tmp_path):
    program = f"""if True:
        import logging, warnings, wcnn
        warnings.simplefilter("ignore", wcnn.WcnnWarning)
        from wcnn_export import *
        from wcnn_runtime import *
        from wcnn_training import *
        data = {str(colours)!r}
        flags = dict(model="test_resnet", image_size=32, epochs=8, batch_size=4, lr=3e-3)
        run = train(TrainOptions(data=data, out="run", **flags))
        export_model(wcnn.load(run), "m.onnx", ExportOptions(precision="int8", calibration=data))
        write_report(benchmark("m.onnx", BenchOptions(data=data, batches=1, runs=10)), "r.html")
        assert not logging.root.handlers
    """
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")


def test_the_caller_gets_the_log_and_the_warnings(colours, tmp_path, caplog):
    model = colour_model(tmp_path / "m.onnx")
    with caplog.at_level(logging.INFO, "wcnn"):
        benchmark(model, BenchOptions(data=colours, batches=1, runs=10))
    assert "Evaluating on 12 images" in caplog.text
    with open_engine(model) as engine, pytest.warns(wcnn.WcnnWarning, match=r"Skipped gone\.png"):
        predict(engine, [Path("gone.png"), colours / "val"], skip_bad=True)


@pytest.mark.parametrize(
    "options", [{"threads": 0}, {"threads": -1}, {"max_batch": None}, {"cuda_graphs": None}]
)
def test_the_first_releases_ways_to_ask_for_a_default_still_work(twin_onnx, options):
    with wcnn_runtime.open_engine(twin_onnx, device="cpu", **options) as engine:
        assert engine.run(np.zeros((2, 3, 32, 32), np.float32)).shape == (2, 3)


def test_the_largest_shift_follows_the_input_unless_given(colours, tmp_path):
    model = colour_model(tmp_path / "m.onnx")
    options = {"data": colours, "batches": 1, "quick": True, "limit": 3, "examples": 200}
    for asked, shift in ((None, 4), (40, 40)):
        wanted = wcnn_runtime.BenchOptions(**options, max_shift=asked, runs=10)
        assert wcnn_runtime.benchmark(model, wanted).data.max_shift_px == shift
