"""What an export leaves beside its file, and what it keeps out of it."""

import base64

import pytest
from msgspec.structs import replace

import wcnn
from tests.support import fails, scrambled, succeeds
from wcnn.data.seen import hash_files, record_seen, seen_path, with_seen
from wcnn_export.cli import export
from wcnn_runtime import open_engine


def test_the_hashes_of_training_images_lie_beside_the_file_through_every_export(colours, tmp_path):
    seen = record_seen([hash_files(sorted(colours.rglob("*.png")))], None)
    model = scrambled("test_resnet", 3)
    model.card = replace(model.card, seen=seen, preprocessing=wcnn.Preprocessing(size=32))
    wcnn.save(model, tmp_path / "m.safetensors")
    first, second, served = tmp_path / "a.onnx", tmp_path / "b.onnx", tmp_path / "models"
    succeeds(export, tmp_path / "m.safetensors", "--out", first)
    succeeds(export, first, "--input", "uint8", "--out", second, "--triton", served)
    written = (file for file in tmp_path.rglob("*") if file.is_file())
    telling = {f.name for f in written if base64.b64encode(seen.digests) in f.read_bytes()}
    assert telling == {"m.safetensors.seen.json", "a.onnx.seen.json", "b.onnx.seen.json"}
    with open_engine(second) as engine:
        card = engine.info.card
    assert with_seen(card, second).seen == seen
    seen_path(second).unlink()
    assert with_seen(card, second).seen is None


@pytest.mark.parametrize(("name", "engine"), [("m.engine", "onnx"), ("m.onnx", "trt-rtx")])
def test_a_suffix_of_another_kind_is_refused(tmp_path, name, engine):
    flags = ["--untrained", "resnet18", "--engine", engine, "--out", tmp_path / name]
    fails(export, *flags, saying=[name, "another kind of file"])
