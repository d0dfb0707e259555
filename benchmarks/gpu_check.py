"""Run the GPU tests and the comparison table, and write all of it to one file to send us."""

import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

import click
import numpy as np
from PIL import Image

from wcnn.cli.command import Command
from wcnn.cli.flags import PATH
from wcnn.cli.output import say
from wcnn.io.writing import check_output, write_atomic
from wcnn_runtime.engines.cuda import require_gpu

ROOT = Path(__file__).resolve().parent.parent
EXPORTS = {
    "stock": "--untrained resnet18",
    "twin": "--untrained resnet18-cwcnn",
    "blur": "--untrained resnet18-blur",
    "lock": "--untrained resnet18 --phase-lock",
    "twin-bytes": "--untrained resnet18-cwcnn --input uint8",
}
# Each engine's files are timed once with each of these sets of flags.
BENCH_FLAGS = {
    "onnx": ("", "--cuda-graphs", "--provider tensorrt"),
    "trt": ("", "--no-cuda-graphs"),
    "trt-rtx": ("", "--no-cuda-graphs"),
}
TRAININGS = {
    "stock": "--model resnet18",
    "twin": "--model resnet18-cwcnn",
    "streamed": "--model resnet18-cwcnn --cache-mib 0",
    "compiled": "--model resnet18-cwcnn --compile",
}
IMAGE_COUNTS = {"photos/0": 1024, "photos/1": 1024, "calibration": 32}


@click.command(cls=Command, help=__doc__)
@click.option("--out", type=PATH, default="gpu-check.txt", help="The report to write.")
def gpu_check(out: Path) -> None:
    check_output(out, replaces=("GPU check",))
    require_gpu("The GPU check", "run it on another machine")
    report = "wcnn GPU check, format version 1\n"
    failed = 0
    with tempfile.TemporaryDirectory() as scratch:
        _write_images(Path(scratch))
        for command in steps(Path(scratch)):
            say(" ".join(command))
            status, output = _run(command)
            if status != 0:
                failed += 1
            report += f"\n$ {' '.join(command)}\n{output}[exit status {status}]\n"
            for log in Path(scratch).glob("*.log"):
                report += f"\n$ cat {log}\n{log.read_text('utf-8')}"
                log.unlink()
            write_atomic(out, report.replace(str(Path.home()), "~").encode())
    say(f"Wrote {out}: {failed} steps failed. Read it, then please send it to us, pass or fail.")
    if failed:
        raise click.exceptions.Exit(1)


def steps(scratch: Path) -> list[list[str]]:
    """Return every command of the check, in order."""
    commands = [["nvidia-smi"], [sys.executable, "-m", "pytest", "-m", "gpu", "-v"]]
    for engine, precision in product(BENCH_FLAGS, ("fp32", "fp16", "int8")):
        commands += _export_and_bench_steps(engine, precision, scratch)
    # Two epochs, since the first one's time includes warming up.
    train = [_program("wcnn-train"), "--epochs", "2", "--lr", "0.001", "--device", "cuda"]
    train += ["--data", str(scratch / "photos")]
    for name, flags in TRAININGS.items():
        commands.append([*train, *flags.split(), "--out", str(scratch / name)])
    # Images that the twin has not seen. Without labels, nothing is trained or fetched.
    tune = [_program("wcnn-tune"), str(scratch / "twin/model.safetensors"), "--minutes", "15"]
    tune += ["--data", str(scratch / "calibration"), "--engine", "trt", "--device", "cuda"]
    commands.append([*tune, "--out", str(scratch / "tuned")])
    return [*commands, [sys.executable, "-m", "pip", "list"]]


def _export_and_bench_steps(engine: str, precision: str, scratch: Path) -> list[list[str]]:
    export = [_program("wcnn-export"), "--engine", engine, "--precision", precision]
    export += ["--device", "cuda"]
    if engine == "trt":
        export += ["--timing-cache", str(scratch / "timing.cache")]
    if precision == "int8":
        export += ["--calibration", str(scratch / "calibration")]
    files = [str(scratch / f"{label}-{precision}.{engine}") for label in EXPORTS]
    commands = []
    for flags, file in zip(EXPORTS.values(), files, strict=True):
        command = [*export, *flags.split(), "--out", file]
        if engine != "onnx":
            command += ["--build-log", f"{file}.log"]
        commands.append(command)
    for flags in BENCH_FLAGS[engine]:
        commands.append([_program("wcnn-bench"), *files, "--device", "cuda", *flags.split()])
    return commands


def _program(name: str) -> str:
    return str(Path(sys.executable).with_name(name))


def _write_images(scratch: Path) -> None:
    """Write smooth noise, at the size of a typical ImageNet photo."""
    random = np.random.default_rng(0)
    for folder, count in IMAGE_COUNTS.items():
        (scratch / folder).mkdir(parents=True)
        for number in range(count):
            image = Image.fromarray(random.integers(256, size=(48, 64, 3), dtype=np.uint8))
            image.resize((500, 375)).save(scratch / folder / f"{number}.jpg", quality=90)


def _run(command: list[str]) -> tuple[int, str]:
    """Return the command's exit status and all its output."""
    try:
        done = subprocess.run(
            command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, check=False
        )
    except OSError as error:  # CUDA can work where nvidia-smi is not on the PATH
        return 127, f"{error}\n"
    return done.returncode, done.stdout.decode(errors="replace")


if __name__ == "__main__":
    gpu_check()
