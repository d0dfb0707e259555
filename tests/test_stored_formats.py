"""Files as each format version wrote them. Never regenerate these: add a folder for a new one.

The network is a twin whose trunk passes the stem's features straight on, so it packs small.
"""

import json
import lzma
import shutil
from pathlib import Path

import msgspec
import numpy as np
import pytest
import torch

import wcnn
from tests.support import SAMPLES, noise_image, succeeds, write_images
from wcnn.data.images import load_image
from wcnn.data.selections import read_selection
from wcnn.data.transforms import preprocess
from wcnn_runtime import load_results, open_engine, predict, write_report
from wcnn_runtime.engines.tensorrt.sidecar import read_sidecar
from wcnn_training.cli import train
from wcnn_tune.selection import choose, completed_trials
from wcnn_tune.state import STATE, hashed

V1, V2, V4 = SAMPLES / "v1", SAMPLES / "v2", SAMPLES / "v4"


@pytest.fixture
def data(tmp_path):
    return write_images(
        tmp_path / "data", [f"{c}/{k}.png" for c in ("cat", "dog") for k in range(3)]
    )


def unpacked(name, folder, version=V1):
    (folder / name).write_bytes(lzma.decompress((version / f"{name}.xz").read_bytes()))
    return folder / name


def stored_probabilities():
    images = json.loads((V1 / "predictions.json").read_text())["predictions"]
    return [
        [g["probability"] for g in sorted(image["top"], key=lambda g: g["index"])]
        for image in images
    ]


def assert_keeps(read, stored):
    """All that was stored is still there. Later versions may add fields."""
    if isinstance(stored, dict):
        for key in stored.keys() - {"format_version"}:
            assert_keeps(read[key], stored[key])
    elif isinstance(stored, list):
        for pair in zip(read, stored, strict=True):
            assert_keeps(*pair)
    else:
        assert read == stored


def test_checkpoint_v1(data, tmp_path):
    model = wcnn.load(unpacked("model.safetensors", tmp_path))
    assert model.card.classes == ("cat", "dog")
    images = [
        preprocess(load_image(data / c / "0.png"), model.card.preprocessing) for c in ("cat", "dog")
    ]
    with torch.no_grad():
        probabilities = model(torch.from_numpy(np.stack(images))).softmax(dim=1)
    np.testing.assert_allclose(probabilities, stored_probabilities(), atol=1e-5)


def test_onnx_and_predictions_v1(data, tmp_path):
    with open_engine(unpacked("model.onnx", tmp_path), device="cpu") as engine:
        result = predict(engine, [data / "cat/0.png", data / "dog/0.png"])
    probabilities = [
        [g.probability for g in sorted(p.top, key=lambda g: g.index)] for p in result.predictions
    ]
    np.testing.assert_allclose(probabilities, stored_probabilities(), atol=1e-5)


def test_training_state_and_metrics_v1(data, tmp_path):
    unpacked("last.safetensors", tmp_path)
    succeeds(
        train,
        "--model",
        "resnet18-cwcnn",
        "--data",
        data,
        "--out",
        tmp_path,
        "--epochs",
        2,
        "--resume",
    )
    lines = (tmp_path / "metrics.csv").read_text().splitlines()
    header, row = (V1 / "metrics.csv").read_text().splitlines()
    assert lines[:2] == [f"{header},val_mean_recall", f"{row.removesuffix(',1')},2,"]
    assert lines[2].startswith("2,0.001,")


def test_card_training_state_and_metrics_v2(tmp_path):
    """The sample's weights are zeros. It was stopped in its second epoch."""
    card = wcnn.load(unpacked("last.safetensors", tmp_path, V2)).card
    assert card.preprocessing.whole_frame
    assert (card.training.test_share, len(card.seen.digests)) == (0.25, 4 * 8)
    data = write_images(
        tmp_path / "data", [f"{c}/{k}.png" for c in ("cat", "dog") for k in range(4)]
    )
    told = succeeds(train, "--data", data, "--out", tmp_path, "--resume").stderr
    assert "Resuming after 1 epochs and 1 steps" in told
    assert "2 kept unseen" in told
    lines = (tmp_path / "metrics.csv").read_text().splitlines()
    assert lines[:2] == (V2 / "metrics.csv").read_text().splitlines()


def test_training_state_v4_and_its_seen_list_v1(tmp_path):
    shutil.unpack_archive(V4 / "images.zip", tmp_path)
    shutil.copy(V4 / "last.safetensors.seen.json", tmp_path)
    card = wcnn.load(unpacked("last.safetensors", tmp_path, V4)).card
    assert len(card.seen.digests) == 12 * 8
    flags = ["--data", tmp_path / "data", "--out", tmp_path, "--epochs", 2, "--resume"]
    told = succeeds(train, *flags).stderr
    assert "Resuming after 1 epochs" in told
    assert "3 kept unseen" in told


def test_selection_v1(tmp_path):
    shutil.unpack_archive(V4 / "images.zip", tmp_path)
    parts = tmp_path / "tuned/parts"
    parts.mkdir(parents=True)
    images = read_selection(Path(shutil.copy(V4 / "selection.json", parts)))
    assert images.labels == ("blue", "blue", "green", "green", "red", "red")
    assert all(path.is_file() for path in images.paths())


def test_tuning_state_v2(tmp_path):
    stored = unpacked("tuning.json", tmp_path, V4).read_text()
    state = STATE.decode(stored, "tuning.json")
    assert_keeps(json.loads(msgspec.json.encode(state)), json.loads(stored))


def test_a_locked_export_v2(tmp_path):
    with open_engine(unpacked("locked.onnx", tmp_path, V2), device="cpu") as engine:
        assert engine.info.card.phase_lock.margin == engine.info.card.preprocessing.margin == 8
        best = predict(engine, noise_image(size=(48, 40))).predictions[0].top[0]
    assert (best.label, best.probability) == ("blue", pytest.approx(0.95513, abs=1e-3))


def test_conversion_state_v1(colours, tmp_path):
    """A stopped conversion is a checkpoint of the network so far."""
    last = unpacked("conversion.safetensors", tmp_path)
    assert wcnn.load(last).spec.name == "resnet18-shortcutblur"
    succeeds(train, "--init", last, "--data", colours, "--epochs", 1, "--out", tmp_path / "run")
    assert wcnn.load(tmp_path / "run/model.safetensors").spec.name == "resnet18-shortcutblur"


def test_tuning_state_v1(tmp_path):
    stored = unpacked("tuning.json", tmp_path).read_text()
    state = STATE.decode(stored, "tuning.json")
    kept = json.loads(stored)
    assert state.settings == hashed(kept.pop("settings"))
    for estimate in ("images", "epoch_seconds"):  # schedules now follow the clock
        kept["plan"]["training"].pop(estimate)
    assert state.plan.training.balances is kept["plan"]["training"].pop("has_rare_class")
    assert_keeps(json.loads(msgspec.json.encode(state)), kept)
    sizes = [t.candidate.train["image_size"] for t in state.trials if t.candidate.run]
    assert set(map(tuple, sizes)) == {state.plan.training.size}
    assert choose(completed_trials(state), 1.1).name == state.proven


def test_engine_card_v1(tmp_path):
    shutil.copy(V1 / "model.engine.json", tmp_path)
    sidecar = json.loads(msgspec.json.encode(read_sidecar(tmp_path / "model.engine")))
    assert_keeps(sidecar, json.loads((V1 / "model.engine.json").read_text()))


@pytest.mark.parametrize(
    ("version", "shown"), [(V1, "Least steady images"), (V2, "Flicker on video"), (V4, "baseline")]
)
def test_results(tmp_path, version, shown):
    results = load_results(version / "results.json")
    stored = json.loads((version / "results.json").read_text())
    assert_keeps(json.loads(msgspec.json.encode(results)), stored)
    write_report([results], tmp_path / "report.html")
    assert shown in (tmp_path / "report.html").read_text()
