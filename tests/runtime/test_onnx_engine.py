import json
import pickle

import numpy as np
import onnx
import pytest

from tests.support import fails, succeeds
from tests.toy_models import colour_model
from wcnn import WcnnError
from wcnn_runtime import open_engine
from wcnn_runtime.cli.predict import predict

IMAGES = np.random.default_rng(0).normal(size=(7, 3, 16, 16)).astype(np.float32)


@pytest.mark.parametrize("options", [{}, {"batch": 1}, {"batch": 4}, {"layout": "NHWC"}])
def test_any_batch_gives_each_images_logits(tmp_path, options):
    with open_engine(colour_model(tmp_path / "m.onnx", **options)) as engine:
        np.testing.assert_allclose(engine(IMAGES), IMAGES.mean(axis=(2, 3)), atol=1e-6)


def test_an_open_input_size_must_be_given(tmp_path):
    path = colour_model(tmp_path / "m.onnx", size="S", card=False)
    with pytest.raises(WcnnError, match="give --input-size"):
        open_engine(path)
    with open_engine(path, input_size=(16, 16)) as engine:
        assert engine(IMAGES).shape == (7, 3)


def test_misuse_is_explained(tmp_path):
    engine = open_engine(colour_model(tmp_path / "m.onnx"))
    for wrong in (IMAGES[0], IMAGES[:0], IMAGES.astype(np.uint8), IMAGES[..., :8]):
        with pytest.raises(WcnnError, match="N×3×16×16"):
            engine.run(wrong)
    engine.close()
    engine.close()
    with pytest.raises(WcnnError, match="closed"):
        engine.run(IMAGES)


def test_bad_model_files(twin_checkpoint, colours, tmp_path):
    whole = colour_model(tmp_path / "whole.onnx").read_bytes()
    newer = onnx.load_from_string(whole)
    newer.metadata_props[0].value = json.dumps({"format": "wcnn-card", "format_version": 9})
    cases = {
        b"": "empty",
        whole[:100]: "truncated or damaged",
        whole[:2]: "truncated or damaged",
        pickle.dumps([1]): "pickle",
        twin_checkpoint.read_bytes()[:99]: "is a safetensors checkpoint",
        newer.SerializeToString(): "upgrade wcnn",
        b"ftrt and more": "m.onnx.json is missing",
    }
    for content, words in cases.items():
        (tmp_path / "m.onnx").write_bytes(content)
        fails(
            predict,
            tmp_path / "m.onnx",
            colours / "test",
            "--json",
            tmp_path / "p.json",
            saying=["m.onnx", words],
        )
    assert not (tmp_path / "p.json").exists()


def test_predict(colours, tmp_path):
    model = colour_model(tmp_path / "m.onnx", classes=("[b]red[/b]", "\x1b[2Jgreen", "blue"))
    images = [colours / "test/red/0.png", colours / "val/green"]
    result = succeeds(predict, model, *images, "--top", 2, "--json", tmp_path / "p.json")
    assert f"{images[0]}: [b]red[/b] " in result.stdout
    assert "\\x1b[2Jgreen" in result.stdout
    saved = json.loads((tmp_path / "p.json").read_text())
    assert [image["top"][0]["index"] for image in saved["predictions"]] == [0, 1, 1, 1]
    assert all(image["top"][0]["probability"] > 0.8 for image in saved["predictions"])

    fails(predict, model, tmp_path / "gone.png", saying="gone.png: no such file")
    succeeds(
        predict,
        model,
        tmp_path / "gone.png",
        images[0],
        "--skip-bad",
        "--json",
        tmp_path / "p.json",
    )
    assert json.loads((tmp_path / "p.json").read_text())["skipped"] == [str(tmp_path / "gone.png")]
