"""The examples in the docstrings and in docs/python.md run as they stand."""

import doctest
import inspect
import re
import shutil
from importlib import import_module

import numpy as np
import pytest
import torch

import wcnn
from tests.support import ROOT, noise_image
from wcnn_runtime import BenchOptions, benchmark, save_results

PACKAGES = ("wcnn", "wcnn_training", "wcnn_convert", "wcnn_export", "wcnn_runtime")
PUBLIC = {
    name: getattr(module, name)
    for module in map(import_module, PACKAGES)
    for name in module.__all__
}
BLOCKS = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)


@pytest.fixture(scope="module")
def files(colours, twin_checkpoint, twin_onnx, tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    shutil.copytree(colours, folder / "data")
    shutil.copy(twin_checkpoint, folder)
    shutil.copy(twin_onnx, folder)
    noise_image().save(folder / "photo.jpg")
    results = benchmark(twin_onnx, BenchOptions(data=colours, batches=1, runs=10, quick=True))
    save_results(results, folder / "results.json")
    return folder


@pytest.fixture(autouse=True)
def _among_the_files(files, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "here"))


@pytest.mark.filterwarnings("ignore::wcnn.WcnnWarning")
@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_has_an_example_that_runs(name):
    names = {"wcnn": wcnn, "torch": torch, "np": np, **PUBLIC}
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(PUBLIC[name]), names, name, None, 0
    )
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed


@pytest.mark.filterwarnings("ignore::wcnn.WcnnWarning")
@pytest.mark.parametrize("block", BLOCKS, ids=range(len(BLOCKS)))
def test_the_manuals_examples(block):
    exec(compile(block, "docs/python.md", "exec"), {})
