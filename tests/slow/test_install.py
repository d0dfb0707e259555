"""The committed code installs and works in fresh environments: wheel, git, no torch, oldest."""

import os
import shutil
import subprocess
import sys
import venv

import pytest

from tests.support import ROOT, require_hub

GIT_URL = f"git+file://localhost{ROOT}"


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    command = [sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", folder, GIT_URL]
    subprocess.run(command, check=True)
    return next(folder.glob("wcnn-*.whl"))


@pytest.fixture
def run(colours, tmp_path):
    """Return a function that runs a command of a fresh environment, in a folder with data/."""
    environment = tmp_path / "env"
    venv.create(environment, with_pip=True)
    shutil.copytree(colours, tmp_path / "data")
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def run_command(command, *more_arguments, succeeds=True):
        name, *arguments = command.split()
        done = subprocess.run(
            [environment / "bin" / name, *arguments, *more_arguments],
            cwd=tmp_path,
            env=variables,
            capture_output=True,
            text=True,
            check=False,
        )
        assert (done.returncode == 0) == succeeds, done.stderr
        return done

    yield run_command
    shutil.rmtree(environment)  # several GB with torch


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_full_install_does_the_whole_job(source, wheel, run):
    requirements = {"wheel": f"{wheel}[train,cpu]", "git": f"wcnn[train,cpu] @ {GIT_URL}"}
    run("pip install --no-compile", requirements[source])
    run("wcnn-train --model resnet18-cwcnn --data data --out run --epochs 1 --lr 0.001")
    run("wcnn-export run/model.safetensors --out twin.onnx")
    run("wcnn-bench twin.onnx --data data --batch 1 --runs 10 --html report.html")
    # On a busy machine, one minute gives only the baseline, which may be unfit to ship.
    run("wcnn-tune --data data --minutes 3 --out trained")
    run("wcnn-tune twin.onnx --data data/test/red --minutes 1 --out tuned")


def test_an_install_without_torch_runs_and_quantises_onnx_files(wheel, run, twin_onnx, tmp_path):
    shutil.copy(twin_onnx, tmp_path / "twin.onnx")
    run("pip install --no-compile", f"{wheel}[cpu]")
    run("python -c", "import torch", succeeds=False)
    run(
        "wcnn-export twin.onnx --precision int8 --int8-for cpu --calibration data --input uint8 "
        "--triton models --out small.onnx"
    )
    assert (tmp_path / "models/small/client.py").is_file()
    run("wcnn-bench twin.onnx small.onnx --data data --batch 1 --runs 10 --html report.html")
    run("wcnn-predict small.onnx data/test/red")
    run("wcnn-tune twin.onnx --data data --minutes 1 --out tuned")
    assert (tmp_path / "tuned/report.html").is_file()
    refusal = run("wcnn-export --untrained resnet18 --out never.onnx", succeeds=False)
    assert "pip install" in refusal.stderr


@pytest.mark.parametrize("extras", ["train,cpu,video,heic,tensorboard", "cpu"])
def test_the_lowest_versions_work(extras, wheel, run, twin_onnx, tmp_path):
    """Also without torch, whose exporter needs a newer onnx-ir than we do."""
    run("pip install uv")
    lowest = "uv pip install --no-cache --python env/bin/python --resolution lowest-direct"
    run(lowest, "-r", ROOT / "pyproject.toml", *(f"--extra={each}" for each in extras.split(",")))
    run("pip install --no-deps", wheel)
    shutil.copy(twin_onnx, tmp_path / "twin.onnx")
    if "train" in extras:
        require_hub("timm/resnet18.a1_in1k")
        run("hf download timm/resnet18.a1_in1k config.json --cache-dir hub")
        run(
            "wcnn-train --model resnet18-cwcnn --pretrained --recipe steady --data data --out run "
            "--epochs 1 --image-size 64 --tensorboard"
        )
        run("wcnn-export run/model.safetensors --out twin.onnx")
        run("wcnn-export timm/resnet18.a1_in1k --input-size 96 --out stock.onnx")
        run("wcnn-inspect run/model.safetensors")
    run("wcnn-export twin.onnx --precision int8 --calibration data --frame 40x40 --out small.onnx")
    run("wcnn-bench twin.onnx small.onnx --data data --batch 1 --runs 10 --html report.html")
    run("wcnn-predict small.onnx data/test/red")
    run("wcnn-inspect small.onnx --out check")
