"""The script behind `make gpu-check`, as far as it goes without a GPU."""

import sys
from pathlib import Path

from benchmarks import gpu_check
from tests.support import fails
from wcnn_export import ExportOptions
from wcnn_export.cli import export
from wcnn_runtime.cli.bench import bench
from wcnn_training import TrainOptions
from wcnn_training.cli import train
from wcnn_tune import TuneOptions
from wcnn_tune.cli import tune


def test_the_commands_take_the_flags_that_the_steps_give(tmp_path):
    written = set()
    measured = set()
    trained = []
    tuned = []
    for program, *arguments in gpu_check.steps(tmp_path):
        if Path(program).name == "wcnn-export":
            flags = export.make_context(program, arguments).params
            options = {name: flags[name] for name in ExportOptions.__dataclass_fields__}
            ExportOptions(**options).check((224, 224))
            written.add(flags["out"])
        elif Path(program).name == "wcnn-bench":
            measured.update(bench.make_context(program, arguments).params["models"])
            assert measured == written
        elif Path(program).name == "wcnn-train":
            options = TrainOptions.from_mapping(train.make_context(program, arguments).params)
            trained.append(Path(options.out, "model.safetensors"))
        elif Path(program).name == "wcnn-tune":
            options = TuneOptions(**tune.make_context(program, arguments).params)
            assert Path(options.source) in trained
            tuned.append(options.engine)
    assert (len(measured), len(trained), tuned) == (3 * 3 * 5, 4, ["trt"])


def test_a_missing_program_fails_its_step_alone(fake_cuda, monkeypatch, tmp_path):
    code = "import sys; print(6 * 7); open(sys.argv[1], 'w').write('28 kernels')"
    missing = [str(tmp_path / "nvidia-smi")]
    monkeypatch.setattr(
        gpu_check, "steps", lambda work: [missing, [sys.executable, "-c", code, f"{work}/m.log"]]
    )
    monkeypatch.setattr(gpu_check, "IMAGE_COUNTS", {"calibration": 2})
    fails(gpu_check.gpu_check, "--out", tmp_path / "report.txt", saying="1 steps failed")
    report = (tmp_path / "report.txt").read_text()
    assert "[exit status 127]" in report
    assert "42\n[exit status 0]" in report
    assert report.endswith("m.log\n28 kernels")
