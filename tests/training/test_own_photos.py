"""From a user's one folder and pretrained weights to an honest figure."""

import json
import shutil
import signal

import huggingface_hub
import numpy as np
import pytest
import safetensors.torch
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import wcnn
from tests.support import fails, scrambled, succeeds, write_images
from tests.training.runs import assert_same_run, metrics, on_step, torchrun
from wcnn.data.datasets import read_labelled_images
from wcnn.data.splitting import split_off_test
from wcnn_export import ExportOptions, export_model
from wcnn_runtime import load_results, open_engine, predict
from wcnn_runtime.cli.bench import bench
from wcnn_training.cli import train
from wcnn_training.data.batches import epoch_samples
from wcnn_training.data.views import jitter
from wcnn_training.losses import CrossEntropy, Step, class_shares
from wcnn_training.recipes import RECIPES, Task, one_cycle
from wcnn_training.run.state import EpochMetrics, TrainingSettings, TrainingState
from wcnn_training.trainer import Trainer

CONFIG = {
    "architecture": "resnet18",
    "pretrained_cfg": {
        "input_size": [3, 32, 32],
        "interpolation": "bicubic",
        "mean": [0.5] * 3,
        "std": [0.25] * 3,
    },
}


@pytest.fixture(scope="module")
def weights(tmp_path_factory):
    """A folder as timm keeps one on the Hub."""
    folder = tmp_path_factory.mktemp("weights")
    safetensors.torch.save_file(scrambled("resnet18").state_dict(), folder / "model.safetensors")
    (folder / "config.json").write_text(json.dumps(CONFIG))
    (folder / "README.md").write_text("---\nlicense: mit\n---\n")
    return folder


@pytest.fixture
def fetched(weights, monkeypatch):
    asked = []

    def download(repository, name, revision):
        asked.append(f"{repository}@{revision}" if revision else repository)
        return weights / name

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    return asked


def write_frames(folder, counts, seed):
    """Grey 32×96 frames with a mark at the very left or right edge."""
    random = np.random.default_rng(seed)
    for name, count in counts.items():
        (folder / name).mkdir(parents=True)
        for number in range(count):
            frame, top = random.normal(110, 15, (32, 96)), random.integers(2, 20)
            frame[top : top + 10, {"left": slice(1, 7), "right": slice(89, 95)}[name]] += 90
            Image.fromarray(frame.clip(0, 255).astype(np.uint8)).save(
                folder / name / f"{number}.png"
            )
    return folder


@pytest.mark.slow
def test_wide_grey_frames_with_a_rare_class(tmp_path):
    data = write_frames(tmp_path / "frames", {"left": 140, "right": 10}, seed=0)
    flags = ["--model", "resnet18-cwcnn", "--recipe", "fast", "--augment", "none", "--balance"]
    result = succeeds(train, *flags, "--data", data, "--out", tmp_path, "--epochs", 8)
    assert (
        "the whole frame (--augment none), never mirrored (--mirror), at 32x96 px" in result.stderr
    )
    assert "each edge is padded by up to 5%" in result.stderr
    assert "100.0%  right (1 of 1)" in result.stderr
    model = wcnn.load(tmp_path / "model.safetensors")
    export_model(model, tmp_path / "m.onnx", ExportOptions(form="separable"))
    unseen = write_frames(tmp_path / "unseen", {"left": 40, "right": 40}, seed=1)
    with open_engine(tmp_path / "m.onnx") as engine:
        for name in ("left", "right"):
            answers = [image.top[0].label for image in predict(engine, unseen / name).predictions]
            assert answers.count(name) >= 36


def test_whole_frames_stay_as_they_are_where_no_class_is_tiny(tmp_path):
    data = write_frames(tmp_path / "frames", {"left": 36, "right": 36}, seed=0)
    flags = ["--augment", "none", "--balance", "--data", data, "--out", tmp_path, "--epochs", 1]
    assert "is padded" not in succeeds(train, "--model", "test_resnet", *flags).stderr


def test_a_whole_frame_of_any_shape_keeps_its_edges():
    frame = np.zeros((10, 200), np.uint8)
    frame[:, :10] = 255
    kind = wcnn.Preprocessing(size=20, mean=0, std=1, whole_frame=True)
    assert wcnn.preprocess(Image.fromarray(frame), kind)[:, :, 0].min() > 0.8


@pytest.mark.parametrize("name", ["resnet18", "resnet18-cwcnn", "resnet18-adaptive-wcnn"])
def test_pretrained_fits_the_hubs_weights_into_the_model(fetched, weights, colours, tmp_path, name):
    flags = ["--model", name, "--pretrained", "--data", colours, "--out", tmp_path]
    succeeds(train, *flags, "--epochs", 1, "--lr", 1e-12)
    succeeds(train, *flags, "--resume")
    (source,) = (asked.partition("@")[0] for asked in fetched)  # once
    model = wcnn.load(tmp_path / "model.safetensors")
    card, theirs = model.card, safetensors.torch.load_file(weights / "model.safetensors")
    assert (card.spec.name, card.training.recipe, card.source) == (name, "fast", source)
    assert (card.preprocessing.mean, card.preprocessing.size) == ((0.5,) * 3, (32, 32))
    torch.testing.assert_close(model.layer3[1].conv1.weight, theirs["layer3.1.conv1.weight"])
    distances = torch.cdist(model.conv1.weight.flatten(1), theirs["conv1.weight"].flatten(1))
    assert distances.amin(dim=1).max() < 1e-2
    flags.insert(3, weights)
    fails(train, *flags, "--resume", saying="did not start from")


@pytest.mark.parametrize(
    ("given", "name"),
    [("resnet18.x", "timm/resnet18.x"), ("hf-hub:me/net@refs/pr/1", "me/net@refs/pr/1")],
)
def test_init_takes_a_hub_name(fetched, colours, tmp_path, given, name):
    succeeds(train, "--init", given, "--data", colours, "--out", tmp_path, "--epochs", 1)
    assert {*fetched, wcnn.load(tmp_path / "model.safetensors").card.source} == {name}


def test_a_start_that_cannot_be(weights, twin_checkpoint, colours, tmp_path, monkeypatch):
    def offline(*_, revision):
        raise huggingface_hub.errors.LocalEntryNotFoundError("no connection")

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", offline)
    for more, words in (
        (["--model", "resnet18", "--pretrained"], "hf download timm/resnet18.a1_in1k"),
        (["--model", "alexnet", "--pretrained"], "--pretrained FILE"),
        (["--pretrained"], "needs --model"),
        (["--model", "resnet34", "--pretrained", weights], "resnet18, not resnet34"),
        (["--model", "resnet18", "--pretrained", twin_checkpoint], "resnet18-cwcnn, not resnet18"),
        (["--init", weights, "--pretrained"], "not both"),
        (["--pretrained", weights, "--lr-step", 3], "--lr-step: the fast recipe"),
    ):
        fails(train, "--data", colours, "--out", tmp_path / "run", *more, saying=words)
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_the_fast_recipe_resumes_exactly_with_all_its_options(
    weights, colours, tmp_path, monkeypatch
):
    flags = ["--model", "resnet18-cwcnn", "--pretrained", weights, "--data", colours, "--epochs", 2]
    flags += [
        "--batch-size",
        6,
        "--balance",
        "--consistency",
        2,
        "--test-share",
        0.2,
        "--no-mirror",
    ]
    flags += ["--image-size", "24x32", "--device", "cpu", "--tensorboard"]
    succeeds(train, *flags, "--out", tmp_path / "whole")
    on_step(monkeypatch, 4, lambda _: signal.raise_signal(signal.SIGTERM))
    fails(train, *flags, "--out", tmp_path / "broken", saying="--resume")
    again = ["--data", colours, "--out", tmp_path / "broken", "--resume", "--device", "cpu"]
    fails(train, *again, "--epochs", 3, saying="its schedule spans --epochs 2")
    fails(train, *again, "--image-size", 24, saying="--image-size 24x32, not 24x24")
    fails(train, *again, "--test-share", 0.3, saying="--test-share 0.2, not 0.3")
    succeeds(train, *again, "--tensorboard")
    assert_same_run(tmp_path / "broken", tmp_path / "whole")
    logged = EventAccumulator(str(tmp_path / "broken/tensorboard")).Reload().Scalars("val/loss")
    losses = [float(row["val_loss"]) for row in metrics(tmp_path / "whole")]
    assert [event.value for event in logged] == pytest.approx(losses)


@pytest.mark.slow
def test_two_processes_fine_tune(weights, colours, tmp_path):
    flags = ["--model", "resnet18-cwcnn", "--pretrained", weights, "--data", colours, "--balance"]
    flags += ["--consistency", 1, "--epochs", 1, "--out", tmp_path, "--device", "cpu"]
    told = torchrun("-m", "wcnn_training", *flags).stderr
    assert told.count(" of 3)") == 3
    assert len(wcnn.load(tmp_path / "model.safetensors").card.seen.digests) == 30 * 8


@pytest.mark.parametrize("fine_tuning", [False, True])
@pytest.mark.parametrize("images", [200, 1_300, 50_000])
def test_the_fast_recipe_takes_enough_steps_on_any_data_set(images, fine_tuning):
    recipe = RECIPES["fast"].resolve(Task(images, fine_tuning))
    assert 300 <= recipe.epochs * images / recipe.batch_size <= 10_000
    assert ("adamw" in recipe.optimiser) == (fine_tuning or images < 50_000)


def test_one_cycle():
    shares = [one_cycle(done, 20, None) for done in (0, 1.5, 3, 11.5, 20)]
    assert shares == pytest.approx([0, 0.5, 1, 0.5, 0])


def test_balance_repeats_only_the_very_rare():
    targets = np.array([0] * 100 + [1] * 10 + [2] * 2)
    samples = epoch_samples(targets, balance=True)
    assert len(set(samples)) == len(samples)  # so that a repeat gets a view of its own
    assert np.bincount(samples % 112).tolist() == [1] * 110 + [4] * 2
    assert (118 * class_shares(targets, samples, 3)).tolist() == pytest.approx([100, 10, 8])
    assert epoch_samples(targets, balance=False).tolist() == list(range(112))


@pytest.mark.parametrize("smoothing", [0, 0.1])
def test_balance_favours_no_class_where_the_images_tell_nothing(smoothing):
    targets = torch.tensor([0] * 15 + [1])

    def slope(shares):
        bias = torch.zeros(2, requires_grad=True)
        CrossEntropy(smoothing, shares)(
            Step(bias.expand(16, 2), None, targets, None, 0, 1)
        ).backward()
        return bias.grad.abs().max()

    assert slope(torch.tensor([15, 1]) / 16) < 1e-6 < 0.3 < slope(None)


def test_jitter_moves_a_mark_in_a_corner_and_never_loses_it():
    torch.manual_seed(0)
    frames = torch.zeros(200, 3, 40, 100)
    frames[..., :3, :3] = frames[..., -3:, -3:] = 1
    marks = jitter(frames, wcnn.Preprocessing(mean=0, std=1))[:, 0] > 0.5
    for corner in (marks, marks.flip(1, 2)):
        widths = corner[:, 0, :50].sum(dim=1)
        assert 2 <= widths.min() <= 3 < 7 <= widths.max() <= 8


@pytest.mark.parametrize(("balance", "best"), [(["--no-balance"], 1), ([], 2)])
def test_balance_picks_the_best_epoch_by_mean_recall(tmp_path, monkeypatch, balance, best):
    names = [f"{split}/a/{k}.png" for split in ("train", "val") for k in range(4)]
    write_images(tmp_path / "data", [*names, "train/b/0.png", "val/b/0.png"])
    scores = iter([[1.0, 4, 0], [1.0, 2, 1]])
    monkeypatch.setattr(Trainer, "evaluate", lambda *_: torch.tensor(next(scores)))
    flags = [
        "--model",
        "test_resnet",
        "--data",
        tmp_path / "data",
        "--out",
        tmp_path,
        "--epochs",
        2,
    ]
    assert f"Best: epoch {best}," in succeeds(train, *flags, *balance, "--lr-step", 4).stderr
    assert wcnn.load(tmp_path / "model.safetensors").card.training.epoch == best


def test_a_resumed_run_names_the_epoch_that_an_older_rule_saved(colours, tmp_path, monkeypatch):
    flags = ["--model", "test_resnet", "--data", colours, "--out", tmp_path, "--epochs", 2]
    monkeypatch.setattr(TrainingState, "best", lambda state: state.history[0])
    succeeds(train, *flags)
    monkeypatch.setattr(TrainingState, "best", lambda state: state.history[-1])
    assert "Best: epoch 1," in succeeds(train, *flags, "--resume").stderr


@pytest.mark.parametrize(
    ("scores", "images", "best"),
    [
        ([0.7, 0.85, 0.8], 100, 3),
        ([0.7, 0.85, 0.8], 5000, 2),
        ([0.99, 0.95, 0.96], 100, 3),
        ([1, 1, 0.9], 10, 3),
        ([1, 1, 0.9], 100, 2),
        ([1, 1, 0.5], 10, 2),
    ],
)
def test_a_cycle_keeps_its_latest_epoch_unless_that_is_clearly_worse(scores, images, best):
    settings = TrainingSettings(recipe="fast", epochs=3, image_size=32, batch_size=8, lr=0.1)
    blank = dict.fromkeys(EpochMetrics.__struct_fields__, 0) | {"val_images": images}
    rows = [EpochMetrics(**blank | {"epoch": k, "val_top1": s}) for k, s in enumerate(scores, 1)]
    assert TrainingState(settings=settings, data_fingerprint="", history=rows).best().epoch == best


def test_the_test_part_is_of_every_class_and_hardly_moves_when_images_are_added(tmp_path):
    def part():
        return split_off_test(read_labelled_images(tmp_path), 0.25)[1]

    write_images(
        tmp_path, [f"{c}/{k}.png" for c, n in {"a": 40, "b": 3, "c": 2}.items() for k in range(n)]
    )
    before = part()
    assert before.labels == ("a",) * 10 + ("b",)
    write_images(tmp_path, ["a/new.png"])
    assert len(set(part().files) - set(before.files)) <= 1


def test_the_bench_scores_the_unseen_part_and_tells_of_any_other(colours, tmp_path):
    data = shutil.copytree(colours / "train", tmp_path / "data")
    flags = [
        "--model",
        "test_resnet",
        "--data",
        data,
        "--out",
        tmp_path,
        "--epochs",
        1,
        "--seed",
        5,
    ]
    assert "6 kept unseen" in succeeds(train, *flags, "--test-share", 0.3).stderr
    export_model(wcnn.load(tmp_path / "model.safetensors"), tmp_path / "m.onnx")

    def scored(folder, *more):
        quick = ["--batch", 1, "--runs", 10, "--quick", "--json", tmp_path / "r.json"]
        result = succeeds(bench, tmp_path / "m.onnx", "--data", folder, *quick, *more)
        results = load_results(tmp_path / "r.json")
        assert ("trained or validated on" in result.stdout) == bool(results.models[0].seen_images)
        return results.data.images, results.models[0].seen_images, result.stderr

    rest, part = split_off_test(read_labelled_images(data), 0.3)
    renamed = shutil.copytree(data, tmp_path / "renamed")
    for file in list(renamed.rglob("*.png")):
        file.rename(file.with_stem(f"copy of {file.stem}"))
    images, seen, told = scored(renamed)
    assert (images, seen) == (21, 15)
    assert "trained or validated on 15 of these 21 images" in told
    assert "--test-share 0.3 scores its unseen part" in told
    shutil.copy(rest.path(0), part.path(0))
    assert scored(data, "--test-share", 0.3)[:2] == (
        4,
        0,
    )  # the pair is one group now, and was seen
