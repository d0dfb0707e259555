"""Helpers shared by the tests of Triton repositories, with and without a server."""

import lzma
import subprocess
import sys

from tests.support import SAMPLES
from wcnn_export import ExportOptions, export_model


def run_client(folder, url, *images, **variables):
    command = [sys.executable, "-X", "utf8", folder / "client.py", url, *images]
    variables["no_proxy"] = "*"
    return subprocess.run(command, capture_output=True, encoding="utf-8", env=variables)


def released_repository(repository, toy, max_batch):
    """Write the folder ``m`` with the config and client that 0.3.0 gave a toy model."""
    export_model(toy, toy.with_name("m.onnx"), ExportOptions(device="cpu", triton=repository))
    folder = repository / "m"
    config = (SAMPLES / "triton/config.pbtxt").read_text()
    (folder / "config.pbtxt").write_text(config.replace("size: 1\n", f"size: {max_batch}\n"))
    with lzma.open(SAMPLES / "triton/client.py.xz") as client:
        (folder / "client.py").write_bytes(client.read())
    return folder


def serve_fixed_batch(source, repository):
    """Write the folder ``m`` for a graph whose batch is fixed above 1, and return the file."""
    out = source.with_name("m.onnx")
    export_model(source, out, ExportOptions(device="cpu", input="uint8", triton=repository))
    return out
