import json
import math
from pathlib import Path

import wcnn
from examples import demo
from tests.support import fails, require_hub, run
from wcnn_runtime import load_results
from wcnn_tune import schedule
from wcnn_tune.portfolio import Backbone


def test_a_small_demo_goes_from_generated_images_to_a_report(tmp_path, monkeypatch):
    require_hub("timm/resnet18.a1_in1k")
    monkeypatch.setattr(demo, "IMAGES_PER_CLASS", {"train": 8, "test": 1})
    monkeypatch.setattr(demo, "MINUTES", 600)
    monkeypatch.setattr("wcnn_tune.portfolio.PORTFOLIO", [Backbone("resnet18", (32,), cost=1)])
    monkeypatch.setattr("wcnn_tune.portfolio._BASELINE_SIDE", 32)
    monkeypatch.setattr(schedule, "_LEAST_TRIAL_SECONDS", math.inf)
    monkeypatch.setattr("wcnn_tune.timing.STOCK", "test_resnet")
    monkeypatch.setattr(schedule, "_minutes", lambda _: 0.001)
    monkeypatch.setattr(schedule, "_exports", lambda _: ())
    # So that no other design gets a probe.
    monkeypatch.setattr(schedule, "shortlist", lambda ranking, _: ranking[:1])
    result = run(demo.demo, "--out", tmp_path)
    assert result.exit_code == 3 * (
        "Unfit to ship" in result.stdout
    )  # three images may go either way
    assert result.stderr.index("model.onnx is usable") < result.stderr.index("Trying baseline")
    state = json.loads((tmp_path / "tuning.json").read_text())
    assert len(state["ranking"]) == 3
    assert all(trial["measured"] for trial in state["trials"])
    runs = (
        wcnn.load(path).card for path in sorted(tmp_path.glob("candidates/*/model.safetensors"))
    )
    assert [card.training.recipe for card in runs] == ["fast", "probe", "steady"]
    assert load_results(tmp_path / "proof.json").data.images == 3
    page = (tmp_path / "report.html").read_text()
    for words in ("wcnn-train --model resnet18", "non-commercial", "networks that were ranked"):
        assert words in page


def test_the_demo_replaces_only_a_demo(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    fails(demo.demo, "--out", tmp_path, saying="holds something other than a demo")
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_the_demo_keeps_a_result_on_your_own_images(tmp_path, monkeypatch):
    def tune(flags):
        out = Path(flags[1].removeprefix("--out="))
        out.mkdir(parents=True, exist_ok=True)
        (out / "model.onnx").write_text(flags[0])

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(demo, "tune", tune)
    monkeypatch.setattr(demo, "IMAGES_PER_CLASS", {"train": 1})
    Path("photos").mkdir()
    for flags in (["--data", "photos"], [], []):
        assert run(demo.demo, *flags).exit_code == 0
    assert Path("runs/tuned-photos/model.onnx").read_text() == "--data=photos"
