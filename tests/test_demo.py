import json
from pathlib import Path

import wcnn
from examples import demo
from tests.support import fails, require_hub, run
from wcnn_runtime import load_results
from wcnn_tune import budget, search
from wcnn_tune.remedies import steady


def test_a_small_demo_goes_from_generated_images_to_a_report(tmp_path, monkeypatch):
    require_hub("timm/resnet18.a1_in1k")
    require_hub("timm/vit_small_patch14_dinov2.lvd142m")
    monkeypatch.setattr(demo, "IMAGES_PER_CLASS", {"train": 5, "test": 1})
    monkeypatch.setattr(demo, "MINUTES", 600)
    monkeypatch.setattr(budget, "plain_epochs", lambda *_: 1)
    monkeypatch.setattr(budget, "steady_schedule", lambda *_: (1, 1))
    monkeypatch.setattr(search, "REMEDIES", [steady.candidates])
    result = run(demo.demo, "--out", tmp_path)
    assert result.exit_code == 3
    assert "cannot be told from guessing" in result.stdout  # one step learns nothing
    baseline, trained, *_ = json.loads((tmp_path / "tuning.json").read_text())["trials"]
    assert baseline["measured"]
    assert trained["measured"]
    card = wcnn.load(tmp_path / "candidates/steady/model.safetensors").card
    assert (card.spec.name, card.training.recipe) == ("resnet18-preblur", "steady")
    assert load_results(tmp_path / "proof.json").data.images == 3
    assert "wcnn-train --model resnet18" in (tmp_path / "report.html").read_text()
    assert "non-commercial" in (tmp_path / "report.html").read_text()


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
