"""--accumulate, --precision and --compile, and steps that never wait for the device."""

import platform
import signal
from functools import partial

import psutil
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import wcnn
from tests.support import fails, noise_batch, succeeds
from tests.training.runs import on_step
from wcnn_training.cli import train
from wcnn_training.data.views import two_views
from wcnn_training.distributed import World
from wcnn_training.losses import (
    AnswerConsistency,
    CrossEntropy,
    Distillation,
    FeatureConsistency,
    Loss,
)
from wcnn_training.memory import freed_memory_kept
from wcnn_training.precision import MixedPrecision
from wcnn_training.recipes import RECIPES
from wcnn_training.trainer import Trainer

CPU = torch.device("cpu")


def every_term():
    teacher = Distillation(1, torch.ones(2, 4), 512)
    return Loss([CrossEntropy(), AnswerConsistency(1), FeatureConsistency(1), teacher], [two_views])


def trainer_of(name, precision="fp32", device=CPU, **how):
    torch.manual_seed(0)
    model = wcnn.create_model(name, 2)
    return Trainer(
        model, RECIPES["cifar10"], World(device), MixedPrecision(device, precision), **how
    )


def test_parts_add_up_to_the_whole_batchs_step(monkeypatch):
    batch, results = noise_batch([0, 1, 1, 0, 1, 1, 1], (32, 32)), []
    for parts in (1, 3):
        trainer, sizes = trainer_of("resnet18-cwcnn", accumulate=parts), []
        monkeypatch.setattr(trainer.model.eval(), "train", lambda: None)  # fixed statistics
        monkeypatch.setattr(trainer.model, "penalty", partial(torch.sum, trainer.model.fc.bias))
        trainer.model.fc.register_forward_hook(lambda _, __, out, to=sizes: to.append(len(out)))
        results.append((trainer.step(batch, lr=0.1), trainer.model.state_dict()))
    assert sizes == [3, 2, 2]
    torch.testing.assert_close(*results, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(("has_bfloat16", "name"), [(True, "bf16"), (False, "fp32")])
def test_a_cpu_trains_in_bfloat16_if_it_has_the_instructions(monkeypatch, has_bfloat16, name):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: has_bfloat16)
    assert MixedPrecision(CPU).name == name


def test_on_a_cpu_only_depthwise_convolutions_stay_in_float32():
    types = {}

    class Spy(TorchDispatchMode):
        def __torch_dispatch__(self, func, _types, args=(), kwargs=None):
            if func is torch.ops.aten.convolution.default:
                types.setdefault(args[1].shape[1] == 1, set()).add(args[1].dtype)
            return func(*args, **kwargs or {})

    trainer = trainer_of("resnet18-preblur", "bf16")
    with Spy():
        trainer.step(noise_batch([0, 1]), lr=0.01)
    assert types == {True: {torch.float32}, False: {torch.bfloat16}}


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators are left alone")
def test_a_large_tensors_memory_is_kept_for_the_next_and_then_given_back():
    def resident_after_use():
        torch.ones(2**26)
        return psutil.Process().memory_info().rss

    with freed_memory_kept():
        kept = resident_after_use()
    assert kept - resident_after_use() > 2**27


def test_bf16_reaches_the_layers_and_not_the_weights():
    trainer, seen = trainer_of("resnet18-cwcnn", "bf16"), []
    trainer.model.fc.register_forward_hook(lambda _, __, out: seen.append(out.dtype))
    assert trainer.step(noise_batch([0, 1]), lr=0.01).isfinite().all()
    assert (seen, trainer.model.fc.weight.dtype) == ([torch.bfloat16], torch.float32)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [(["--precision", "fp16"], "needs a GPU"), (["--accumulate", 6], "two images in each part")],
)
def test_what_cannot_run_is_refused_before_any_work(colours, tmp_path, flags, cause):
    usual = ["--model", "resnet18", "--data", colours, "--batch-size", 10, "--device", "cpu"]
    fails(train, *usual, *flags, "--out", tmp_path / "run", saying=cause)
    assert not (tmp_path / "run").exists()


def test_a_twin_compiles_into_one_graph_and_saves_as_usual(colours, tmp_path, monkeypatch):
    graphs = []

    def backend(graph, _inputs):  # the real one takes minutes
        graphs.append(graph)
        return graph

    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=backend))
    flags = ["--model", "resnet18-cwcnn", "--data", colours, "--epochs", 1, "--lr", 0.001]
    succeeds(train, *flags, "--batch-size", 32, "--device", "cpu", "--compile", "--out", tmp_path)
    assert len(graphs) == 1
    assert wcnn.load(tmp_path / "model.safetensors").card.training.epoch == 1


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def test_a_locked_twin_resumes_in_mixed_precision(colours, tmp_path, monkeypatch, device):
    flags = ["--model", "resnet18-cwcnn", "--data", colours, "--out", tmp_path, "--device", device]
    flags += ["--epochs", 12 if device == "cuda" else 2, "--batch-size", 7, "--lr", 0.003]
    is_timing_kernels = []

    def stop(_trainer):
        is_timing_kernels.append(torch.backends.cudnn.benchmark)
        signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch:
        on_step(patch, 4, stop)
        fails(train, *flags, "--phase-lock", saying="--resume")
    assert "Resuming after 1 epochs" in succeeds(train, *flags, "--resume").stderr
    assert is_timing_kernels == [True]
    assert not torch.backends.cudnn.benchmark
    trained = wcnn.load(tmp_path / "model.safetensors").card.training
    assert device == "cpu" or trained.val_top1 > 0.8


def test_a_full_gpu_gets_the_remedies_of_training(colours, tmp_path, monkeypatch):
    def fail(*_):
        raise torch.OutOfMemoryError("CUDA out of memory")

    monkeypatch.setattr(Trainer, "step", fail)
    flags = ["--model", "test_resnet", "--data", colours, "--out", tmp_path]
    fails(train, *flags, saying=["--accumulate", "--cache-mib 0"])


def test_a_missing_compiler_is_named(monkeypatch):
    def backend(*_):
        raise OSError("no C++ compiler")

    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=backend))
    with pytest.raises(wcnn.WcnnError, match=r"--compile failed .*no C\+\+ compiler"):
        trainer_of("test_resnet", compile=True).step(noise_batch([0, 1]), lr=0.01)


def test_a_step_reads_nothing_back():
    # Tensors on this device have no values, so any reading raises.
    model = wcnn.create_model("resnet18-cwcnn", 2)
    world = World(torch.device("meta"))
    trainer = Trainer(model, RECIPES["cifar10"], world, MixedPrecision(CPU), loss=every_term())
    assert trainer.step(noise_batch([0, 1]), 0.1).is_meta


def test_a_run_reads_its_scores_once_an_epoch(colours, tmp_path, monkeypatch):
    reduce, tensors = World.all_reduce, []

    def noting(world, values):
        tensors.extend([values] * (torch.is_tensor(values) and bool(values.any())))
        return reduce(world, values)

    monkeypatch.setattr(World, "all_reduce", noting)
    monkeypatch.setattr("wcnn_training.loop._SYNC_EVERY_SECONDS", 1e9)
    flags = ["--model", "test_resnet", "--data", colours, "--epochs", 2, "--batch-size", 4]
    succeeds(train, *flags, "--out", tmp_path)
    assert len(tensors) == 2


@pytest.mark.gpu
@pytest.mark.parametrize("compiles", [False, True])
def test_a_step_on_the_gpu_does_not_wait_for_it(compiles):
    trainer = trainer_of(
        "resnet18-cwcnn", "auto", torch.device("cuda"), compile=compiles, loss=every_term()
    )
    if trainer.precision.name == "fp16":
        pytest.skip("loss scaling must know whether the gradients were finite")
    batch = noise_batch([0, 1], (64, 64))
    trainer.step(batch, 0.01)
    torch.cuda.set_sync_debug_mode("error")
    try:
        scores = trainer.step(batch, 0.01)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert scores.isfinite().all()
