"""Commands work on a console, and in a locale, that lack UTF-8."""

import os
import subprocess
import sys

import pytest
from click.testing import CliRunner

from tests.support import SAMPLES, noise_image
from tests.toy_models import colour_model
from wcnn_export.cli import export
from wcnn_runtime.cli.bench import bench
from wcnn_runtime.cli.predict import predict

ASCII_LOCALE = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}


@pytest.mark.parametrize("page", ["cp1252", "cp437", "cp932", "ascii"])
def test_help_tables_names_and_errors_print(page, tmp_path):
    def printed(command, *arguments, status=0):
        result = CliRunner(page).invoke(command, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == status
        return result.output

    assert "\\" not in printed(export, "--help") + printed(export, "--help-all")
    assert "flip rate" in printed(bench, SAMPLES / "v3/results.json", "--details")
    model = colour_model(tmp_path / "m.onnx", classes=("猫", "é", "한"))
    noise_image().save(tmp_path / "a.png")
    assert printed(predict, model, tmp_path / "a.png").count("%") == 3
    assert "no such file" in printed(predict, "한.onnx", "a.png", status=1)


def test_files_with_any_name_are_read_and_written_in_an_ascii_locale(tmp_path):
    (folder := tmp_path / "café 猫").mkdir()
    model = colour_model(folder / "é.onnx", classes=("猫", "é", "한"))
    noise_image().save(folder / "é.png")
    program = "from wcnn_runtime.cli.predict import predict; predict()"
    command = [sys.executable, "-c", program, model, folder, "--csv", folder / "é.csv"]
    subprocess.run(command, env=os.environ | ASCII_LOCALE, check=True)
    assert "猫/é.png,1," in (folder / "é.csv").read_text("utf-8")
