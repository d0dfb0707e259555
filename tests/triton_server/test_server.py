"""Exported repositories on a real Triton server. These skip unless `make test-triton` runs them."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnx
import pytest

from tests.export.test_unknown import COLOURS, fill
from tests.support import noise_image, succeeds
from tests.toy_models import colour_model, jumpy_model, linear_model
from tests.triton_support import released_repository, run_client, serve_fixed_batch
from wcnn_export.cli import export
from wcnn_runtime import open_engine
from wcnn_runtime.cli.predict import predict


def serve(triton, source, *flags):
    """Export as the model ``m``, load that, and return the same export as a file."""
    out = source.with_name("m.onnx")
    succeeds(export, source, *flags, "--device", "cpu", "--triton", triton.repository, "--out", out)
    assert triton.load("m") is None
    return out


def photos(folder):
    paths = [folder / f"{seed}.png" for seed in range(2)]
    for seed, path in enumerate(paths):
        noise_image(seed, (90 + seed, 70)).save(path)
    return paths


def assert_client_agrees(triton, file):
    images = photos(file.parent)
    done = run_client(triton.repository / "m", triton.url("m"), *images)
    assert (done.stderr, done.returncode) == ("", 0)
    assert done.stdout == succeeds(predict, file, *images).stdout


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=(count, 3, 16, 16)).astype(np.float32)


def sensitive_model(folder, **options):
    weights = np.random.default_rng(0).normal(size=(3, 3, 64, 64)) / 50
    return linear_model(folder / "theirs.onnx", weights, size=64, **options)


@pytest.mark.parametrize(
    ("batch", "flags", "max_batch"),
    [
        ("N", "", 32),
        ("N", "--input uint8", 32),
        ("N", "--phase-lock --precision fp16", 32),
        ("N", "--batch-profile 1,1,1", 1),
        (1, "", 0),
        (1, "--phase-lock --input uint8", 0),
    ],
)
def test_the_client_gives_the_answers_of_predict(triton, tmp_path, batch, flags, max_batch):
    file = serve(triton, sensitive_model(tmp_path, batch=batch), *flags.split())
    assert triton.ask("models/m/config")["max_batch_size"] == max_batch
    assert_client_agrees(triton, file)


@pytest.mark.parametrize("batch", ["N", 2])
def test_the_client_says_unknown(triton, tmp_path, batch):
    known = fill(tmp_path / "known", COLOURS, range(10))
    source = colour_model(tmp_path / "theirs.onnx", size=32, batch=batch)
    file = serve(triton, source, "--unknown", 0.05, "--calibration", known)
    images = [known / "red/1.png", *photos(tmp_path)]
    done = run_client(triton.repository / "m", triton.url("m"), *images)
    assert done.stdout == succeeds(predict, file, *images).stdout
    assert done.stdout.count("(unknown)") == 2


def test_a_batch_fixed_by_a_reshape(triton, tmp_path):
    proto = onnx.load(source := sensitive_model(tmp_path))
    (flatten,) = (node for node in proto.graph.node if node.op_type == "Flatten")
    flatten.CopyFrom(onnx.helper.make_node("Reshape", ["pooled", "one_row"], ["flat"]))
    proto.graph.initializer.append(onnx.numpy_helper.from_array(np.array([1, -1]), "one_row"))
    onnx.save(proto, source)
    assert_client_agrees(triton, serve(triton, source))


def test_a_batch_fixed_above_one(triton, tmp_path):
    file = serve_fixed_batch(sensitive_model(tmp_path, batch=3), triton.repository)
    assert triton.load("m") is None
    assert_client_agrees(triton, file)


def test_a_twin_in_int8_for_the_cpu(triton, twin_onnx, colours, tmp_path):
    flags = ["--precision", "int8", "--int8-for", "cpu", "--calibration", colours / "val"]
    source = shutil.copy(twin_onnx, tmp_path / "twin.onnx")
    file = serve(triton, source, *flags, "--input", "uint8")
    # Without a GPU, Triton would choose the CPU anyway, so its answer cannot show this.
    assert "KIND_CPU" in (triton.repository / "m/config.pbtxt").read_text()
    assert_client_agrees(triton, file)


@pytest.mark.parametrize("batch", ["N", 1])
def test_the_server_names_the_classes(triton, tmp_path, batch):
    serve(triton, colour_model(tmp_path / "a.onnx", batch=batch, classes=("a\nb", 'c: "d"', "é")))
    image = np.ones((1, 3, 16, 16), np.float32) * np.float32([1, 3, 2])[:, None, None]
    (output,) = triton.infer("m", image, classification=3)["outputs"]
    assert [text.split(":", 1)[1] for text in output["data"]] == ['1:c: "d"', "2:é", "0:a b"]


def test_requests_are_batched_up_to_the_maximum(triton, tmp_path):
    file = serve(triton, jumpy_model(tmp_path / "a.onnx"), "--batch-profile", "1,2,6")
    requests = [noise(1 + seed % 2, seed) for seed in range(24)]
    with ThreadPoolExecutor(len(requests)) as pool:
        answers = list(pool.map(lambda images: triton.infer("m", images), requests))
    with open_engine(file, device="cpu") as engine:
        for images, answer in zip(requests, answers, strict=True):
            assert answer["outputs"][0]["data"] == pytest.approx(engine(images).ravel(), abs=1e-3)
    (counts,) = triton.ask("models/m/stats")["model_stats"]
    assert counts["execution_count"] < len(requests)
    assert triton.infer("m", noise(6))["outputs"][0]["shape"] == [6, 3]
    assert "must be <= 6" in triton.infer("m", noise(7))["error"]


def test_a_released_repository_that_never_loaded_is_mended(triton, tmp_path):
    source = colour_model(tmp_path / "a.onnx", batch=1)
    released_repository(triton.repository, source, max_batch=1)
    assert "max_batch_size does not suit the shape [1, 3, 16, 16]" in triton.load("m")
    assert_client_agrees(triton, serve(triton, source))


def test_a_released_repository_serves_its_new_version(triton, tmp_path):
    released_repository(triton.repository, jumpy_model(tmp_path / "a.onnx"), max_batch=32)
    assert triton.load("m") is None
    file = serve(triton, colour_model(tmp_path / "b.onnx"))
    assert triton.infer("m", noise(2))["model_version"] == "2"
    assert_client_agrees(triton, file)


def test_the_client_shows_the_servers_errors(triton, tmp_path):
    serve(triton, colour_model(tmp_path / "a.onnx"))
    folder = triton.repository / "m"
    done = run_client(folder, triton.url("other"), *photos(tmp_path))
    assert "unknown model: 'other'" in done.stderr
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)

    config = folder / "config.pbtxt"
    config.write_text(config.read_text().replace('"[16, 16]"', '"[20, 20]"'))
    assert triton.load("m") is None
    done = run_client(folder, triton.url("m"), *photos(tmp_path))
    assert "Expected [-1,3,16,16], got [1,3,20,20]" in done.stderr
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
