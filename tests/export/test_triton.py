import json
import re
import socket
import sys
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread
from types import SimpleNamespace

import numpy as np
import onnx
import onnxruntime
import pytest
from onnxruntime.quantization import quantize_dynamic
from PIL import Image

import wcnn
from tests.support import fails, noise_image, succeeds
from tests.toy_models import colour_model, linear_model
from tests.triton_support import released_repository, run_client, serve_fixed_batch
from wcnn.spec import parse_name
from wcnn_export import ExportOptions
from wcnn_export.cli import export
from wcnn_export.targets.protocol import Artifact
from wcnn_export.targets.triton import TritonModel
from wcnn_runtime.cli.predict import predict

CARD = wcnn.ModelCard(spec=parse_name("resnet18", 2), classes=("a\nb", '"c"'))
ARTIFACT = Artifact(b"", CARD)


def triton_model(repository, classes=CARD.classes, name='x" y', **options):
    card = wcnn.ModelCard(spec=CARD.spec, classes=classes)
    return TritonModel(repository, name, card, ExportOptions(**options))


def test_config_and_labels(tmp_path):
    model = triton_model(tmp_path, engine="trt", batch_profile=(1, 4, 16))
    model.write_config(ARTIFACT)
    assert model.model_path == tmp_path / "x__y/1/model.plan"
    assert (tmp_path / "x__y/labels.txt").read_text() == 'a b\n"c"\n'
    config = (tmp_path / "x__y/config.pbtxt").read_text()
    for line in ('name: "x__y"', 'platform: "tensorrt_plan"', "max_batch_size: 16", "dims: [ 2 ]"):
        assert line in config


def test_a_second_export_adds_a_version_unless_the_interface_changed(tmp_path):
    first = triton_model(tmp_path)
    first.write_config(ARTIFACT)
    first.model_path.parent.mkdir()
    assert triton_model(tmp_path).model_path == tmp_path / "x__y/2/model.onnx"
    with pytest.raises(wcnn.WcnnError, match=r"labels\.txt: differs"):
        triton_model(tmp_path, classes=("d", "e"))


def test_a_folder_that_is_not_todays_is_refused_untouched(tmp_path):
    triton_model(tmp_path).write_config(ARTIFACT)
    config = tmp_path / "x__y/config.pbtxt"
    config.write_text(config.read_text().partition("# Sizes")[0])  # as the first release wrote it
    with pytest.raises(wcnn.WcnnError, match=r"config\.pbtxt: differs.*remove .*x__y"):
        triton_model(tmp_path)
    (tmp_path / "theirs/1").mkdir(parents=True)  # Triton can serve a model without a config
    with pytest.raises(wcnn.WcnnError, match="no config of ours"):
        triton_model(tmp_path, name="theirs")


def exported(source, *flags):
    """Export as the model ``m`` of the source's folder, and return the config."""
    folder = source.parent
    succeeds(export, source, *flags, "--triton", folder, "--out", folder / "m.onnx")
    return (folder / "m/config.pbtxt").read_text()


def batching(config):
    """Return the largest batch, the input's and the output's dims, and whether Triton batches."""
    most = int(re.search(r"max_batch_size: (\d+)", config)[1])
    return most, *map(json.loads, re.findall("dims: (.*)", config)), "dynamic_batching" in config


@pytest.mark.parametrize(
    ("batch", "flags", "expected"),
    [
        ("N", "", (32, [3, 16, 16], [3], True)),
        ("N", "--batch-profile 1,1,1", (1, [3, 16, 16], [3], True)),
        (1, "", (0, [1, 3, 16, 16], [1, 3], False)),
        (1, "--batch-profile 1,1,1 --input uint8", (0, [1, 16, 16, 3], [1, 3], False)),
    ],
)
def test_triton_batches_only_a_graph_whose_batch_is_open(tmp_path, batch, flags, expected):
    source = colour_model(tmp_path / "a.onnx", batch=batch)
    for _ in range(2):
        config = exported(source, *flags.split())
        assert batching(config) == expected
        assert "instance_group" not in config
    assert (tmp_path / "m/2/model.onnx").is_file()


def test_a_plan_with_a_fixed_batch_of_one(rtx, fake_cuda, tmp_path, monkeypatch):
    from tests.fake_device import FakeEngine

    device = FakeEngine(fake_cuda, rtx, lambda x: x.mean(axis=(2, 3)), (16, 16), (1, 1))
    runtime = SimpleNamespace(deserialize_cuda_engine=lambda _: device)
    monkeypatch.setitem(sys.modules, "tensorrt", rtx)
    monkeypatch.setattr(rtx, "__version__", "10.13.3.9.post1")
    monkeypatch.setattr(rtx, "Runtime", lambda _: runtime)
    flags = ["--engine", "trt", "--triton", tmp_path, "--out", tmp_path / "m.plan"]
    result = succeeds(export, colour_model(tmp_path / "a.onnx", batch=1), *flags)
    assert "the same TensorRT, 10.13.3.9.\n" in result.stderr
    # Unlike ONNX Runtime's backend, TensorRT's takes a static first dimension as the batch.
    assert batching((tmp_path / "m/config.pbtxt").read_text()) == (1, [3, 16, 16], [3], True)


def two_convolutions(path, **options):
    proto = onnx.load(colour_model(path, **options))
    proto.graph.node[1].input[0] = "second"
    proto.graph.node.insert(1, onnx.helper.make_node("Conv", ["planes", "eye"], ["first"]))
    proto.graph.node.insert(2, onnx.helper.make_node("Conv", ["first", "eye"], ["second"]))
    eye = np.eye(3, dtype=np.float32)[..., None, None]
    proto.graph.initializer.append(onnx.numpy_helper.from_array(eye, "eye"))
    onnx.save(proto, path)
    return path


def test_int8_for_the_cpu_stays_there_for_as_long_as_it_is_newest(colours, tmp_path):
    source = two_convolutions(tmp_path / "a.onnx")
    int8 = ["--precision", "int8", "--calibration", colours]
    assert "KIND_CPU" not in exported(source, *int8, "--int8-for", "gpu")
    assert "instance_group [ { kind: KIND_CPU } ]" in exported(source, *int8, "--int8-for", "cpu")
    quantised = (tmp_path / "m.onnx").rename(tmp_path / "b.onnx")
    assert "KIND_CPU" not in exported(source)
    assert "KIND_CPU" in exported(quantised)


def test_someones_integer_convolutions_stay_on_the_cpu(tmp_path):
    source = two_convolutions(tmp_path / "a.onnx", batch=1)
    quantize_dynamic(source, tmp_path / "b.onnx", ["Conv"])
    assert "KIND_CPU" in exported(tmp_path / "b.onnx")


@pytest.mark.parametrize(("batch", "max_batch", "expected"), [(1, 1, 0), ("N", 32, 32)])
def test_a_released_repository_is_brought_up_to_date(tmp_path, batch, max_batch, expected):
    source = colour_model(tmp_path / "a.onnx", batch=batch)
    folder = released_repository(tmp_path, source, max_batch)
    before, client = (folder / "config.pbtxt").read_text(), (folder / "client.py").read_bytes()
    result = succeeds(export, source, "--triton", tmp_path, "--out", tmp_path / "m.onnx")
    after = (folder / "config.pbtxt").read_text()
    assert batching(after)[0] == expected
    assert (before != after) == ("Updated" in result.stderr) == (max_batch != expected)
    assert (folder / "2/model.onnx").is_file()
    assert "delete it and export again" in result.stderr
    assert (folder / "client.py").read_bytes() == client
    noise_image().save(image := tmp_path / "a.png")
    with serving(folder) as url:  # the older client still works
        assert run_client(folder, url, image).stdout == succeeds(predict, source, image).stdout


def test_a_fixed_batch_replaces_neither_larger_batches_nor_an_edited_config(tmp_path):
    fixed = colour_model(tmp_path / "a.onnx", batch=1)
    edited = exported(fixed) + "instance_group [ { count: 4 } ]\n"
    batched = released_repository(tmp_path / "other", colour_model(tmp_path / "b.onnx"), 32)
    for text in (edited, (batched / "config.pbtxt").read_text()):
        (tmp_path / "m/config.pbtxt").write_text(text)
        flags = ["--triton", tmp_path, "--out", tmp_path / "m.onnx"]
        fails(export, fixed, *flags, saying="config.pbtxt: differs")
        assert (tmp_path / "m/config.pbtxt").read_text() == text
    assert not (tmp_path / "m/2").exists()


@contextmanager
def serving(folder):
    """The two calls of Triton's HTTP protocol that the client makes, in front of the real model."""
    text, session = (
        (folder / "config.pbtxt").read_text(),
        onnxruntime.InferenceSession(folder / "1/model.onnx"),
    )
    kind = re.search(r"data_type: TYPE_(\w+)", text)[1]
    most, dims, *_ = batching(text)
    stated = re.findall(r'key: "(.*?)" value { string_value: (".*") }', text)

    class Handler(BaseHTTPRequestHandler):
        def reply(self, path, content):
            is_known = self.path == f"/v2/models/m/{path}"
            self.send_response(200 if is_known else 404)
            self.end_headers()
            self.wfile.write(json.dumps(content if is_known else {"error": "not loaded"}).encode())

        def do_GET(self):
            parameters = {key: {"string_value": json.loads(value)} for key, value in stated}
            images = {"data_type": f"TYPE_{kind}", "dims": dims}
            config = {"max_batch_size": most, "input": [images], "parameters": parameters}
            self.reply("config", config)

        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            length = int(self.headers["Inference-Header-Content-Length"])
            (given,) = json.loads(body[:length])["inputs"]
            assert (given["datatype"], given["shape"]) == (kind, [1, *dims] if most else dims)
            assert given["parameters"]["binary_data_size"] == len(body) - length
            array = np.frombuffer(body[length:], {"UINT8": "u1", "FP32": "<f4"}[kind])
            (logits,) = session.run(None, {given["name"]: array.reshape(given["shape"])})
            self.reply("infer", {"outputs": [{"name": "logits", "data": logits.ravel().tolist()}]})

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/v2/models/m"
        finally:
            server.shutdown()


@pytest.mark.parametrize(
    ("flags", "softmax"),
    [
        ("--input uint8 --crop-fraction 0.875 --interpolation bicubic", False),
        ("--input uint8 --phase-lock --crop-fraction 0.95", True),
        ("--whole-frame", False),
    ],
)
def test_the_client_gives_the_answers_of_predict(tmp_path, flags, softmax):
    weights = np.random.default_rng(0).normal(size=(3, 3, 64, 64)) / 50
    theirs = linear_model(tmp_path / "theirs.onnx", weights, size=64, card=False, softmax=softmax)
    (tmp_path / "names").write_text("a\nb\né", "utf-8")
    card = ["--mean", "0.3,0.4,0.5", "--std", 0.25, "--labels", tmp_path / "names"]
    succeeds(
        export, theirs, *card, *flags.split(), "--triton", tmp_path, "--out", tmp_path / "m.onnx"
    )
    exif = Image.Exif()
    exif[0x0112] = 6
    noise_image(0, (131, 97)).save(tmp_path / "turned.jpg", exif=exif)
    noise_image(1, (150, 70)).convert("L").save(tmp_path / "grey.png")
    veiled = noise_image(2, (40, 40))
    veiled.putalpha(150)
    veiled.save(tmp_path / "veiled.png")
    images = [tmp_path / name for name in ("turned.jpg", "grey.png", "veiled.png")]
    with serving(tmp_path / "m") as url:
        done = run_client(tmp_path / "m", url, *images)
    assert done.stdout == succeeds(predict, tmp_path / "m.onnx", *images).stdout


def test_the_client_fills_a_fixed_batch(tmp_path):
    file = serve_fixed_batch(colour_model(tmp_path / "a.onnx", batch=3), tmp_path)
    config = (tmp_path / "m/config.pbtxt").read_text()
    assert batching(config) == (0, [3, 16, 16, 3], [3, 3], False)
    noise_image().save(image := tmp_path / "a.png")
    with serving(tmp_path / "m") as url:
        done = run_client(tmp_path / "m", url.removeprefix("http://") + "/", image)
    assert done.stdout == succeeds(predict, file, image).stdout


def test_the_client_prints_on_a_legacy_code_page(tmp_path):
    exported(colour_model(tmp_path / "a.onnx", classes=("猫", "b", "c")))
    noise_image().save(image := tmp_path / "a.png")
    with serving(tmp_path / "m") as url:
        assert "\\u732b" in run_client(tmp_path / "m", url, image, PYTHONIOENCODING="cp437").stdout


def test_the_client_says_what_went_wrong_in_one_line(tmp_path):
    config = exported(colour_model(tmp_path / "a.onnx"))
    Image.fromarray(np.full((20, 20), 3000, np.uint16)).save(deep := tmp_path / "deep.png")

    def error(url, image=deep):
        done = run_client(tmp_path / "m", url, image)
        assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1)
        return done.stderr

    with serving(tmp_path / "m") as url:
        assert "not loaded" in error(url + "2")
        assert "deep.png: has more than 8 bits" in error(url)
        assert "a.onnx: cannot read this image" in error(url, tmp_path / "a.onnx")
    (tmp_path / "m/config.pbtxt").write_text(config[: config.index("# Sizes")])
    with serving(tmp_path / "m") as url:
        assert "does not state the preprocessing" in error(url)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        assert "no answer from Triton" in error(f"127.0.0.1:{deaf.getsockname()[1]}/v2/models/m")
