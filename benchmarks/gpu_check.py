"""Run the GPU tests and the comparison table, and write all of it to one file to send us."""

import subprocess
import sys
import tempfile
from pathlib import Path

import click

from wcnn.cli.command import Command, say
from wcnn.io.writing import check_output, write_atomic
from wcnn_runtime.engines.cuda import require_gpu

ROOT = Path(__file__).resolve().parent.parent
MODELS = {"stock": "resnet18", "twin": "resnet18-cwcnn", "blur": "resnet18-blur"}


def steps(scratch: Path) -> list[list[str]]:
    export, bench = (str(Path(sys.executable).with_name(n)) for n in ("wcnn-export", "wcnn-bench"))
    commands = [["nvidia-smi"], [sys.executable, "-m", "pytest", "-m", "gpu", "-v"]]
    for engine, precision in (("onnx", "fp32"), ("trt", "fp32"), ("trt", "fp16")):
        files = [str(scratch / f"{label}-{precision}.{engine}") for label in MODELS]
        flags = ["--engine", engine, "--precision", precision, "--device", "cuda"]
        flags += ["--timing-cache", str(scratch / "timing.cache")] if engine == "trt" else []
        commands += [
            [export, "--untrained", name, *flags, "--out", file]
            for name, file in zip(MODELS.values(), files, strict=True)
        ]
        commands.append([bench, *files, "--device", "cuda"])
        commands.append(
            [bench, *files, *(["--cuda-graphs"] if engine == "trt" else ["--provider", "tensorrt"])]
        )
    return [*commands, [sys.executable, "-m", "pip", "list"]]


def _run(command: list[str]) -> tuple[int, str]:
    try:
        done = subprocess.run(
            command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, check=False
        )
    except OSError as error:  # CUDA can work where nvidia-smi is not on the PATH
        return 127, f"{error}\n"
    return done.returncode, done.stdout.decode(errors="replace")


@click.command(cls=Command, help=__doc__)
@click.option("--out", type=click.Path(path_type=Path), default="gpu-check.txt", show_default=True)
def gpu_check(out: Path) -> None:
    check_output(out, replaces=("text",))
    require_gpu("The GPU check", "run it on another machine")
    report, failed = "wcnn GPU check, format version 1\n", 0
    with tempfile.TemporaryDirectory() as scratch:
        for command in steps(Path(scratch)):
            say(" ".join(command))
            status, output = _run(command)
            failed += status != 0
            report += f"\n$ {' '.join(command)}\n{output}[exit status {status}]\n"
            write_atomic(out, report.replace(str(Path.home()), "~").encode())
    say(f"Wrote {out}: {failed} steps failed. Read it, then please send it to us, pass or fail.")
    if failed:
        raise click.exceptions.Exit(1)


if __name__ == "__main__":
    gpu_check()
