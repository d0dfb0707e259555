"""The docs' Python examples run, their links resolve, and their commands and flags exist."""

import doctest
import inspect
import re
import shutil
import tomllib
from importlib import import_module
from pkgutil import resolve_name

import click
import numpy as np
import pytest
import torch

import wcnn
from benchmarks import deployment, int8, paper, remedies, speed, steady, unknown
from examples import demo
from tests.support import ROOT, noise_image
from wcnn_export import ExportOptions, export_model
from wcnn_runtime import (
    BenchOptions,
    benchmark,
    load_results,
    open_engine,
    predict,
    save_results,
    write_report,
)

PACKAGES = ("wcnn", "wcnn_training", "wcnn_export", "wcnn_runtime", "wcnn_tune")
PUBLIC = {
    name: getattr(module, name)
    for module in map(import_module, PACKAGES)
    for name in module.__all__
}
BLOCKS = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)
PAGES = ["README.md", *sorted(f"docs/{page.name}" for page in ROOT.glob("docs/*.md"))]
FENCED = re.compile(r"```(\w*)\n(.*?)```", re.DOTALL)

SCRIPTS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]
COMMANDS = {name: resolve_name(target) for name, target in SCRIPTS.items()} | {
    "wcnn_training": resolve_name(SCRIPTS["wcnn-train"]),
    "paper.py": paper.paper,
    "compare": paper.compare,
    "remedies.py": remedies.remedies,
    "int8.py": int8.int8,
    "steady.py": steady.steady,
    "deployment.py": deployment.deployment,
    "speed.py": speed.speed,
    "unknown.py": unknown.main,
    "demo.py": demo.demo,
}
# Of torchrun, trtexec and tritonserver.
FOREIGN_FLAGS = {
    "--nproc-per-node", "--nnodes", "--rdzv-endpoint", "--loadEngine", "--model-repository",
    "--time", "--flips",
}  # fmt: skip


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


@pytest.fixture
def _among_the_files(files, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "here"))


@pytest.mark.usefixtures("_among_the_files")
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


@pytest.mark.usefixtures("_among_the_files")
@pytest.mark.filterwarnings("ignore::wcnn.WcnnWarning")
@pytest.mark.parametrize("block", BLOCKS, ids=range(len(BLOCKS)))
def test_the_manuals_examples(block):
    exec(compile(block, "docs/python.md", "exec"), {})


def test_the_manuals_client(twin_onnx, tmp_path, monkeypatch, capsys):
    (client,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/deploying.md").read_text(), re.S)
    monkeypatch.chdir(tmp_path)
    export_model(twin_onnx, "inspector.onnx", ExportOptions(frame=144))
    exec(client, names := {})
    with open_engine("inspector.onnx") as engine:
        best = predict(engine, names["frames"]).predictions[0].top[0]
    assert capsys.readouterr().out == f"{best.label}\n"


def prose(path):
    return FENCED.sub("", path.read_text("utf-8"))


def anchors(path):
    """Return the anchors that GitHub makes from a page's headings."""
    headings = re.findall(r"^#+ (.*)", prose(path), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def snippets(path):
    """Return the words of each inline code span, and of each line of shell."""
    lines = re.findall(r"`([^`]+)`", prose(path))
    for language, block in FENCED.findall(path.read_text("utf-8")):
        if language == "sh":
            lines += block.replace("\\\n", " ").splitlines()
    return [line.split() for line in lines]


def command_in(words):
    """Return the command that a snippet runs, or None if it names none of ours."""
    for position, word in enumerate(words):
        command = COMMANDS.get(word.rpartition("/")[2])
        if isinstance(command, click.Group) and position + 1 < len(words):
            return command.commands[words[position + 1]]
        if command:
            return command
    return None


def flags_of(command):
    parameters = command.get_params(click.Context(command))
    return {flag for each in parameters for flag in each.opts + each.secondary_opts}


@pytest.mark.parametrize("page", PAGES)
def test_links_and_anchors_resolve(page):
    path = ROOT / page
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(path)):
        name, _, anchor = link.partition("#")
        target = path.parent / name if name else path
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_links_to_every_page():
    readme = prose(ROOT / "README.md")
    assert [page for page in PAGES[1:] if f"]({page})" not in readme] == []


@pytest.mark.parametrize("page", PAGES)
def test_every_flag_exists(page):
    """A flag after a command must be that command's. One on its own may be any command's."""
    all_flags = set().union(*map(flags_of, COMMANDS.values()))
    for words in snippets(ROOT / page):
        command = command_in(words)
        known = flags_of(command) if command else all_flags
        named = {word for word in words if word.startswith("--")}
        assert named - known - FOREIGN_FLAGS == set(), " ".join(words)


@pytest.mark.parametrize("page", PAGES)
def test_every_script_and_make_target_exists(page):
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    for words in snippets(ROOT / page):
        match words:
            case ["make", target, *_]:
                assert target in targets
            case ["python", script, *_] if not script.endswith("client.py"):  # export writes that
                assert (ROOT / script).is_file()


def test_the_example_result_makes_a_report(tmp_path):
    write_report(load_results(ROOT / "docs/results/example.json"), tmp_path / "report.html")
    assert "resnet18-cwcnn is steadier than resnet18" in (tmp_path / "report.html").read_text(
        "utf-8"
    )
