from examples import demo
from tests.support import fails, run
from wcnn_runtime import load_results


def test_a_small_demo_goes_from_generated_images_to_a_report(tmp_path, monkeypatch):
    monkeypatch.setattr(demo, "IMAGES_PER_CLASS", {"train": 4, "val": 2, "test": 2})
    monkeypatch.setattr(demo, "EPOCHS", 1)
    monkeypatch.setattr(demo, "TIMING", ["--batch", "1", "--runs", "10"])
    result = run(demo.demo, "--out", tmp_path)
    assert "below --min-top1 60" in result.stderr  # one step learns nothing, and the demo says so
    results = load_results(tmp_path / "results.json")
    assert [model.spec.name for model in results.models] == ["resnet18", "resnet18-cwcnn"]
    assert (results.data.split, results.data.images) == ("test", 6)
    assert "resnet18-cwcnn" in (tmp_path / "report.html").read_text()


def test_a_users_folder_keeps_a_part_unseen_unless_it_has_its_own(colours, tmp_path):
    options, flags = demo.on_photos(colours / "train", tmp_path)
    assert (options.pretrained, options.test_share, flags) == (True, 0.2, ["--test-share", "0.2"])
    options, flags = demo.on_photos(colours, tmp_path)
    assert (options.test_share, flags) == (None, [])
    fails(demo.demo, "--data", tmp_path, "--out", tmp_path, saying="which the demo replaces")


def test_the_demo_replaces_only_a_demo(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    fails(demo.demo, "--out", tmp_path, saying="holds something other than a demo")
    assert (tmp_path / "notes.txt").read_text() == "mine"
