"""Clips, their flicker, and smoothing."""

import sys
import tracemalloc

import av
import numpy as np
import pytest
from PIL import Image

from tests.support import fails, succeeds
from tests.toy_models import colour_model, constant_model
from wcnn import WcnnError
from wcnn_runtime import BenchOptions, Smoother, benchmark, load_results, open_engine, predict
from wcnn_runtime.bench.video import BlockCounts, FlickerCounter, VideoEvaluation
from wcnn_runtime.cli.bench import bench
from wcnn_runtime.cli.predict import predict as predict_command
from wcnn_runtime.inference.classifier import make_classifier
from wcnn_runtime.results import Delays

REDDISH, GREENISH, BLUE = (130, 120, 0), (120, 130, 0), (0, 0, 250)
# 39 changes between two colours that nearly tie, and then a cut.
SCRIPT = [REDDISH, GREENISH] * 20 + [BLUE] * 20
QUICKLY = ["--batch", 1, "--runs", 5]


def write_clip(path, colours=SCRIPT, **options):
    random = np.random.default_rng(0)
    with av.open(path, "w", options=options) as container:
        stream = container.add_stream("mpeg4", rate=10, width=48, height=32, bit_rate=10**6)
        for colour in colours:
            pixels = (colour + random.integers(0, 5, (32, 48, 1))).astype(np.uint8)
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, format="rgb24")))
        container.mux(stream.encode())
    return path


def write_frames(folder, colours=SCRIPT):
    folder.mkdir()
    for number, colour in enumerate(colours):
        Image.new("RGB", (24, 16), colour).save(folder / f"frame{number}.png")
    return folder


@pytest.fixture
def model(tmp_path):
    # Equal means and deviations, so that the strongest colour wins.
    return [colour_model(tmp_path / "colour.onnx", card=False), "--mean", 0.5, "--std", 0.25]


def test_flicker_of_a_clip_and_of_a_folder(model, tmp_path):
    clips = ["--video", write_clip(tmp_path / "a.mp4"), "--video", write_frames(tmp_path / "b")]
    outputs = ["--json", tmp_path / "r.json", "--html", tmp_path / "p.html"]
    told = succeeds(bench, *model, constant_model(tmp_path / "c.onnx"), *clips, *QUICKLY, *outputs)
    assert "a, 60 frames" in told.stdout
    assert "Flicker on video" in (tmp_path / "p.html").read_text()
    for clip in load_results(tmp_path / "r.json").clips:
        jumpy, constant = clip.models
        assert (jumpy.changes, jumpy.smoothed_changes, constant.changes) == (40, 1, 0)
        assert jumpy.after_cuts == Delays(changes=1, median=2, longest=2)
        assert constant.difference.value == pytest.approx(-40 / 59)
        assert constant.rate.high > 0.3  # three stretches prove little


def test_predict_smooths_each_clip_anew(model, tmp_path):
    (tmp_path / "names").write_text("red\ngreen\nblue")
    clip, folder = write_clip(tmp_path / "a.mkv"), write_frames(tmp_path / "b", [GREENISH])
    flags = [*model, clip, folder, "--labels", tmp_path / "names", "--top", 1]
    for more, expected in (
        ([], ["red", "green"] * 20 + ["blue"] * 20),
        (["--smooth"], ["red"] * 42 + ["blue"] * 18),
    ):
        lines = succeeds(predict_command, *flags, *more).stdout.splitlines()
        assert [line.split()[-2] for line in lines] == [*expected, "green"]
        assert lines[7].startswith(f"{clip}#7: ")


@pytest.mark.parametrize("damage", ["no index", "cut short", "text", "playlist"])
def test_a_damaged_clip_is_named(tmp_path, damage):
    good = write_clip(tmp_path / "good.mp4", movflags="faststart" if damage == "cut short" else "0")
    content = {
        "text": b"hello",
        "playlist": b"ffconcat version 1.0\nfile good.mp4\n",
    }.get(damage, good.read_bytes()[: good.stat().st_size * 2 // 3])
    (bad := tmp_path / "bad.mp4").write_bytes(content)
    model = colour_model(tmp_path / "m.onnx")
    fails(bench, model, "--video", bad, *QUICKLY, saying=f"{bad}: damaged")
    fails(predict_command, model, bad, saying=f"{bad}: damaged")
    told = succeeds(bench, model, "--video", bad, "--video", good, *QUICKLY, "--skip-bad")
    assert "Skipped the clip bad" in told.stderr
    with open_engine(model) as engine, pytest.warns(match=r"bad\.mp4: damaged"):
        assert predict(engine, [bad, good], skip_bad=True).skipped == [str(bad)]


@pytest.fixture
def nested(tmp_path):
    """Four streams of one colour each: a folder's own images, a clip among them, two folders."""
    root = write_frames(tmp_path / "site", [REDDISH] * 2)
    write_clip(root / "frame0x.mp4", [BLUE] * 3)
    write_frames(root / "gate2", [GREENISH] * 4)
    write_frames(root / "gate10", [REDDISH] * 5)
    return root


def test_predict_smooths_each_folder_and_each_clip_in_one_anew(model, nested, tmp_path):
    (tmp_path / "names").write_text("red\ngreen\nblue")
    flags = ["--labels", tmp_path / "names", "--top", 1, "--smooth"]
    gates = ["green"] * 4 + ["red"] * 5
    by_name = [*sorted(nested.glob("gate2/*")), *sorted(nested.glob("gate10/*"))]
    for given, expected in ([nested], ["red", *["blue"] * 3, "red", *gates]), (by_name, gates):
        lines = succeeds(predict_command, *model, *given, *flags).stdout.splitlines()
        assert [line.split()[-2] for line in lines] == expected


@pytest.fixture
def evaluation(tmp_path):
    with open_engine(colour_model(tmp_path / "m.onnx")) as engine:
        classifiers = [make_classifier(engine, BenchOptions())]
        yield lambda *video, **more: VideoEvaluation(classifiers, BenchOptions(video=video, **more))


def test_the_bench_plays_each_folder_and_each_clip_in_one_apart(evaluation, nested):
    assert evaluation(nested).run(["site"])[1].name == "site/clip 2"
    clips = evaluation(nested, examples=1).run(["site"])
    assert [(clip.name, clip.frames, clip.models[0].changes) for clip in clips] == [
        ("site", 2, 0),
        ("site/frame0x.mp4", 3, 0),
        ("site/gate2", 4, 0),
        ("site/gate10", 5, 0),
    ]


def test_the_bench_refuses_at_once_what_is_bound_to_fail(evaluation, tmp_path):
    good = write_clip(tmp_path / "a.mp4")
    short = write_clip(tmp_path / "b.mkv")
    short.write_bytes(short.read_bytes()[:-900])
    one = write_clip(tmp_path / "c.mp4", [BLUE])
    lonely = write_frames(tmp_path / "d", [BLUE])
    for bad, words in (short, "cut short"), (one, "single frame"), (lonely, "single frame"):
        with pytest.raises(WcnnError, match=f"{bad.name}: .*{words}.*--skip-bad"):
            evaluation(good, bad)
        with pytest.raises(WcnnError, match="none of the clips"):
            evaluation(bad, skip_bad=True)
    with pytest.raises(WcnnError, match=r"typo\.mp4: no such file"):
        evaluation(good, tmp_path / "typo.mp4", skip_bad=True)


def test_the_bench_keeps_what_it_finished_and_what_it_skipped(evaluation, tmp_path):
    good = write_clip(tmp_path / "a.mp4")
    (write_frames(tmp_path / "b", [BLUE] * 3) / "frame2.png").write_text("no image")
    strict = evaluation(good, tmp_path / "b")
    with pytest.raises(WcnnError, match=r"frame2\.png"):
        strict.run(["a", "b"])
    assert ([clip.name for clip in strict.clips], strict.skipped) == (["a"], [])
    one = write_clip(tmp_path / "c.mp4", [BLUE])
    lenient = evaluation(one, tmp_path / "b", good, skip_bad=True)
    with pytest.warns(match="Skipped the clip"):
        lenient.run(["c", "b", "a"])
    assert ([clip.name for clip in lenient.clips], lenient.skipped) == (["a"], ["c", "b"])


def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    clip = write_clip(tmp_path / "a.mp4")
    monkeypatch.setitem(sys.modules, "av", None)
    fails(predict_command, colour_model(tmp_path / "m.onnx"), clip, saying="[video]")


def test_memory_does_not_grow_with_a_clip(tmp_path, monkeypatch):
    monkeypatch.setattr("wcnn_runtime.inference.classifier._BATCH_PIXELS", 2**12)
    model, peaks = colour_model(tmp_path / "m.onnx"), []
    for repeats in (5, 5, 30):
        clip = write_clip(tmp_path / "a.mp4", SCRIPT * repeats)
        tracemalloc.start()
        benchmark(model, BenchOptions(video=clip, batches=1, runs=5))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 50_000


def test_intervals_allow_for_bursts():
    """Flicker comes in bursts, so frames taken as independent would cover far too seldom."""
    random, covered = np.random.default_rng(0), 0
    for _ in range(60):
        counts = BlockCounts()
        for happened in np.repeat(random.random(100) < 0.3, 20):
            counts.add(happened)
        covered += counts.rate().low <= 0.3 <= counts.rate().high
    assert covered >= 51


def test_a_slight_lasting_change_shows_its_delay():
    counter = FlickerCounter()
    for logits in [[1, 0]] * 5 + [[0, 0.55]] * 40:
        counter.add(np.array(logits, float), is_cut=False)
    flicker = counter.result(counter)
    assert flicker.after_cuts is None
    assert flicker.after_other_changes.median in (19, 20)  # 6 nats at 0.3 a frame


def test_the_smoother_takes_any_kind_of_score():
    smoother = Smoother(scores="sigmoids")
    assert [smoother.update([p]) for p in (0.99, 0.01, 0.01, 0.01)] == [1, 1, 1, 0]
    smoother.reset()
    assert smoother.update(np.array([0, 0, 1], np.float32)) == 2
    for bad in ([1, 0], [0, np.nan, 1], [[0, 0, 1]], "abc", []):
        with pytest.raises(WcnnError, match="scores"):
            smoother.update(bad)
    with pytest.raises(WcnnError, match="patience"):
        Smoother(0)
