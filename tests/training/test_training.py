import multiprocessing
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from PIL import Image

import wcnn
from tests.support import ROOT, fails, noise_batch, once, succeeds, write_images
from tests.training.runs import assert_same_run, metrics, on_step, torchrun
from wcnn.data.datasets import read_labelled_images
from wcnn.spec import parse_name
from wcnn_export import ExportOptions, export_model
from wcnn_runtime import open_engine, predict
from wcnn_training import TrainOptions
from wcnn_training.cli import train
from wcnn_training.data.batches import BatchPlan, BatchReader, epoch_batches
from wcnn_training.data.pipeline import open_loader
from wcnn_training.data.transforms import Normaliser
from wcnn_training.distributed import World
from wcnn_training.recipes import RECIPES, Task
from wcnn_training.run.folder import TrainingFolder
from wcnn_training.run.state import TrainingSettings
from wcnn_training.trainer import Trainer

MODEL = "resnet18-cwcnn"


def flags(data, out, *more, model=MODEL):
    # 21 images in batches of 10 leave a last batch of one.
    fixed = ["--batch-size", 10, "--lr", 0.003, "--device", "cpu"]
    return once("--model", model, "--data", data, "--out", out, *fixed, *more)


@pytest.fixture(scope="module")
def finished(colours, tmp_path_factory):
    run = tmp_path_factory.mktemp("finished")
    succeeds(train, *flags(colours, run, "--epochs", 4, "--lr-step", 3))
    return run


def test_a_run_learns_and_describes_itself(finished):
    rows = metrics(finished)
    assert [row["lr"] for row in rows] == ["0.003", "0.003", "0.003", "0.0003"]
    assert {(row["train_images"], row["val_images"]) for row in rows} == {("21", "9")}
    assert float(rows[-1]["train_loss"]) < float(rows[0]["train_loss"]) / 2
    card = wcnn.load(finished / "model.safetensors").card
    assert (card.classes, card.preprocessing.size) == (("blue", "green", "red"), (32, 32))
    assert not card.untrained
    assert card.training.val_top1 == pytest.approx(max(float(row["val_top1"]) for row in rows))


def test_two_epochs_then_two_more_equal_four(colours, finished, tmp_path):
    succeeds(train, *flags(colours, tmp_path, "--epochs", 2, "--lr-step", 3))
    succeeds(
        train,
        "--model",
        MODEL,
        "--data",
        colours,
        "--out",
        tmp_path,
        "--device",
        "cpu",
        "--epochs",
        4,
        "--resume",
    )
    assert_same_run(tmp_path, finished)


@pytest.mark.parametrize(("number", "step"), [(signal.SIGINT, 3), (signal.SIGTERM, 4)])
def test_a_signal_saves_and_the_run_resumes_exactly(
    colours, finished, tmp_path, monkeypatch, number, step
):
    on_step(monkeypatch, step, lambda _: signal.raise_signal(number))
    arguments = flags(colours, tmp_path, "--epochs", 4, "--lr-step", 3)
    fails(train, *arguments, saying="--resume")
    state = TrainingFolder(tmp_path).read_last()[1]
    assert (len(state.history), state.progress.steps) == (1, step - 2)
    succeeds(train, *arguments, "--resume")
    assert_same_run(tmp_path, finished)


def test_a_worse_epoch_does_not_replace_the_best(colours, finished, tmp_path, monkeypatch):
    run = shutil.copytree(finished, tmp_path / "run")
    monkeypatch.setattr(Trainer, "evaluate", lambda *_: torch.tensor([99.0, 0, 0, 0]))
    succeeds(train, *flags(colours, run, "--epochs", 5, "--resume"))
    assert metrics(run)[-1]["val_top1"] == "0"
    assert (run / "model.safetensors").read_bytes() == (finished / "model.safetensors").read_bytes()


def test_a_timer_saves_inside_an_epoch(colours, tmp_path, monkeypatch):
    seen = []
    on_step(
        monkeypatch,
        2,
        lambda _: seen.append(TrainingFolder(tmp_path).read_last()[1].progress.steps),
    )
    succeeds(train, *flags(colours, tmp_path, "--epochs", 1, "--save-every", 0))
    assert seen == [1]


def test_a_loss_that_is_not_finite_leaves_the_good_checkpoint(colours, tmp_path, monkeypatch):
    on_step(monkeypatch, 3, lambda trainer: trainer.model.fc.bias.data.fill_(torch.nan))
    fails(train, *flags(colours, tmp_path, "--epochs", 2, "--save-every", 0), saying="not finite")
    checkpoint, state = TrainingFolder(tmp_path).read_last()
    assert len(state.history) == 1
    assert all(tensor.isfinite().all() for tensor in checkpoint.tensors.values())


def test_a_full_disk_leaves_the_last_checkpoint(colours, finished, tmp_path):
    resource = pytest.importorskip("resource")
    run = shutil.copytree(finished, tmp_path / "run")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**24, limits[1]))
    try:
        fails(train, *flags(colours, run, "--epochs", 5, "--resume"), saying="cannot write")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert_same_run(run, finished)
    assert not list(run.glob(".*partial"))


def test_a_kill_while_saving_leaves_a_run_that_resumes(colours, tmp_path):
    arguments = flags(colours, tmp_path, "--save-every", 0)
    command = [sys.executable, ROOT / "training/train.py", *map(str, arguments)]
    with subprocess.Popen(command) as process:
        while process.poll() is None and not (
            (tmp_path / "last.safetensors").exists() and list(tmp_path.glob(".last*partial"))
        ):
            time.sleep(0.005)
        process.kill()
    epochs = TrainingFolder(tmp_path).read_last()[1].epochs_begun + 1
    succeeds(train, *flags(colours, tmp_path, "--epochs", epochs, "--resume"))
    assert len(metrics(tmp_path)) == epochs
    assert not list(tmp_path.glob(".*partial"))


def test_another_run_is_neither_overwritten_nor_resumed(colours, finished, tmp_path):
    before = (finished / "last.safetensors").stat().st_mtime_ns
    fails(train, *flags(colours, finished), saying="already holds a run")
    fails(
        train,
        *flags(colours, finished, "--resume", model="resnet18"),
        saying="resnet18-cwcnn, not resnet18",
    )
    fails(train, *flags(colours, finished, "--resume", "--seed", 1), saying="--seed 0, not 1")
    fails(train, *flags(colours, finished, "--resume", "--lr-step", 9), saying="give --lr-step 3")
    other = shutil.copytree(colours, tmp_path / "other")
    (other / "train/red/0.png").unlink()
    fails(train, *flags(other, finished, "--resume"), saying="list of images")
    (other / "train/red").rename(other / "train/pink")
    fails(train, *flags(other, finished, "--resume"), saying="new: ['pink'], missing: ['red']")
    with TrainingFolder(finished).locked():
        fails(train, *flags(colours, finished, "--resume"), saying="another process")
    assert (finished / "last.safetensors").stat().st_mtime_ns == before


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (["--model", "resnet18-cwcn"], "Did you mean resnet18-cwcnn"),
        (["--model", "alexnet", "--image-size", 32], "at least 63 pixels"),
        (["--data", "nowhere"], "nowhere: no such folder"),
        (["--resume"], "nothing to resume"),
        (["--image-size", 100_000], "out of range"),
        (["--batch-size", 10**9], "out of range"),
        (["--batch-size", 1], "two images"),
        (["--lr", "nan"], "finite"),
    ],
)
def test_bad_requests_write_nothing(colours, tmp_path, more, words):
    fails(train, *flags(colours, tmp_path / "run", *more), saying=words)
    assert not (tmp_path / "run").exists()


def test_cuda_without_a_gpu(colours, tmp_path, no_gpu):
    fails(train, *flags(colours, tmp_path / "run", "--device", "cuda"), saying="use --device cpu")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("cache_mib", [0, 1])
def test_damaged_images_and_the_held_out_part(colours, tmp_path, cache_mib):
    data = shutil.copytree(colours, tmp_path / "data")
    shutil.rmtree(data / "val")
    (data / "test/red/0.png").write_bytes(b"never read")
    (data / "train/red/3.png").write_bytes(b"damaged")
    arguments = flags(data, tmp_path / "run", "--epochs", 1, "--recipe", "cifar10", "--workers", 1)
    arguments += ["--cache-mib", cache_mib]
    fails(train, *arguments, saying=["3.png", "--skip-bad"])
    assert not (tmp_path / "run").exists()
    result = succeeds(train, *arguments, "--skip-bad")
    assert "held out" in result.stderr
    (row,) = metrics(tmp_path / "run")
    assert (row["val_images"], row["skipped_images"]) == ("3", "1")


@pytest.mark.slow
def test_two_processes_train_a_checkpoint_that_exports(colours, tmp_path):
    data = shutil.copytree(colours, tmp_path / "data")
    # A flat validation folder with a label file, as ImageNet's comes.
    shutil.rmtree(data / "val")
    write_images(data / "val", [f"{k}.png" for k in range(5)])
    (data / "val.txt").write_text("".join(f"{k}.png red\n" for k in range(5)))
    arguments = flags(
        data,
        tmp_path / "run",
        "--epochs",
        2,
        "--recipe",
        "imagenet",
        "--image-size",
        40,
        "--label-file",
        data / "val.txt",
    )
    done = torchrun("-m", "wcnn_training", *arguments)
    assert done.stderr.count("Epoch 2/2") == 1
    assert [(row["train_images"], row["val_images"]) for row in metrics(tmp_path / "run")] == [
        ("21", "5")
    ] * 2
    model = wcnn.load(tmp_path / "run/model.safetensors")
    card = export_model(model, tmp_path / "m.onnx", ExportOptions(form="separable"))
    assert (card.training.epochs, card.training.images, card.preprocessing.size) == (
        2,
        21,
        (40, 40),
    )
    # Validation was split over two processes; the export sees all five images.
    with open_engine(tmp_path / "m.onnx") as engine:
        answers = [image.top[0].label for image in predict(engine, data / "val").predictions]
    assert card.training.val_top1 == answers.count("red") / 5


@pytest.mark.gpu
def test_two_gpus_train_over_nccl(colours, tmp_path):
    if torch.cuda.device_count() < 2:
        pytest.skip("NCCL needs a GPU for each of two processes")
    arguments = flags(colours, tmp_path, "--epochs", 2, "--device", "cuda")
    assert "on 2 × cuda" in torchrun("-m", "wcnn_training", *arguments).stderr
    assert [(row["train_images"], row["val_images"]) for row in metrics(tmp_path)] == [
        ("21", "9")
    ] * 2


def test_two_processes_share_their_gradients(tmp_path):
    # Each process sees one class only, so unshared gradients would push the biases apart.
    script = """if True:
        import torch, wcnn
        from wcnn_training.data.batches import Batch
        from wcnn_training.distributed import join_world
        from wcnn_training.recipes import RECIPES
        from wcnn_training.trainer import Trainer
        with join_world("cpu") as world:
            model = wcnn.create_model("resnet18-cwcnn", 2)
            trainer = Trainer(model, RECIPES["cifar10"], world, accumulate=2)
            pixels = torch.randint(256, (4, 8, 8, 3)).byte()
            trainer.step(Batch(pixels, torch.tensor([world.rank] * 4), torch.arange(4)), 0.1)
            mine = trainer.model.fc.bias.tolist()
            assert world.all_reduce(mine) == [2 * value for value in mine]
    """
    (tmp_path / "step.py").write_text(script)
    torchrun(tmp_path / "step.py")


def test_the_penalty_is_part_of_the_loss(monkeypatch):
    trainer = Trainer(wcnn.create_model(MODEL, 2), RECIPES["cifar10"], World(torch.device("cpu")))
    bias = trainer.model.fc.bias
    monkeypatch.setattr(trainer.model, "penalty", lambda: 100 * bias.sum())
    trainer.step(noise_batch([0, 1]), lr=0.01)
    assert bias.tolist() == pytest.approx([-1, -1], abs=0.1)


@pytest.mark.parametrize(
    ("model", "recipe", "epochs", "rates"),
    [
        ("resnet18", "cifar10", 300, {99: 0.1, 100: 0.01, 299: 0.001}),
        ("resnet34", "imagenet", 90, {29: 0.1, 30: 0.01, 60: 0.001}),
        ("alexnet", "imagenet", 90, {0: 0.01, 89: 0.0001}),
    ],
)
def test_the_papers_recipes(model, recipe, epochs, rates):
    suited = RECIPES[recipe].resolve(Task(50_000, safe_lr=parse_name(model).family.lr))
    settings = TrainingSettings.new(TrainOptions(data="", out=""), recipe, suited, (224, 224))
    assert (settings.epochs, settings.batch_size) == (epochs, 256)
    assert {epoch: settings.learning_rate(epoch) for epoch in rates} == pytest.approx(rates)


def test_a_longer_schedule_may_not_rewrite_the_past():
    def options(epochs):
        return TrainOptions(model=MODEL, data="", out="run", epochs=epochs)

    two, four, thirty = (
        TrainingSettings.new(options(epochs), "cifar10", RECIPES["cifar10"], (32, 32))
        for epochs in (2, 4, 30)
    )
    assert two.resumed(options(4), (32, 32), epochs_begun=2) == four
    with pytest.raises(wcnn.WcnnError, match=r"epoch 11 ran at learning rate 0\.01.*--lr-step 10"):
        thirty.resumed(options(60), (32, 32), epochs_begun=30)


@pytest.mark.parametrize(
    ("count", "processes", "sizes"), [(21, 1, [10, 11]), (22, 1, [10, 10, 2]), (23, 2, [10, 13])]
)
def test_an_epoch_shows_each_image_once(count, processes, sizes):
    batches = epoch_batches(np.arange(count), 10, seed=0, epoch=0, processes=processes)
    assert [len(batch) for batch in batches] == sizes
    assert sorted(np.concatenate(batches)) == list(range(count))


def test_validation_and_the_runtime_see_the_same_tensor(twin_onnx, tmp_path, monkeypatch):
    (tmp_path / "red").mkdir()
    stripes = 255 * (np.add.outer(np.arange(767), np.arange(1023)) % 3 == 0)
    Image.fromarray(stripes.astype(np.uint8)).save(tmp_path / "red/stripes.png")
    with open_engine(twin_onnx) as engine:
        seen, run = [], engine.outputs
        monkeypatch.setattr(engine, "outputs", lambda images: seen.append(images) or run(images))
        predict(engine, [tmp_path / "red/stripes.png"])
    reader = BatchReader(
        read_labelled_images(tmp_path), np.array([0]), engine.info.card.preprocessing
    )
    images = Normaliser(reader.preprocessing, torch.device("cpu"))(
        reader[BatchPlan.unaugmented(np.array([0]))].pixels
    )
    np.testing.assert_allclose(images, seen[0], rtol=0, atol=1e-6)
    assert seen[0][0, 0].std() < 0.02  # antialiased to an even grey


def test_a_fault_in_a_loading_worker_ends_the_workers(colours):
    no_targets = np.array([], dtype=np.int64)
    reader = BatchReader(read_labelled_images(colours / "val"), no_targets, wcnn.Preprocessing())
    with pytest.raises(IndexError), open_loader(reader, torch.device("cpu"), workers=1) as load:
        next(load([BatchPlan.unaugmented(np.array([0]))] * 9))
    assert multiprocessing.active_children() == []


def test_list_models():
    assert succeeds(train, "--list-models").stdout.split() == wcnn.list_models()
