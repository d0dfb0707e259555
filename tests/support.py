"""Helpers shared by the tests."""

import os
from pathlib import Path

import huggingface_hub
import numpy as np
import pytest
import torch
from click.testing import CliRunner
from PIL import Image

import wcnn
from wcnn.nn.blur import LearnedBlur
from wcnn.nn.gabor import BatchNorm0, Bias
from wcnn.nn.wavelet_block import WaveletBlock
from wcnn_export import ExportOptions
from wcnn_export.graph import card_of
from wcnn_training.data.batches import Batch

ROOT = Path(__file__).parent.parent
SAMPLES = ROOT / "tests" / "samples"
SHARED = ROOT.parent / "shared"
# Set by .ci/run: there a test fails, and does not skip, without Chromium, TensorRT or the Hub.
IS_STRICT = bool(os.environ.get("WCNN_STRICT_TESTS"))


def shared(relative):
    """A path in the optional folder of reference numbers and photos beside the checkout."""
    if not SHARED.is_dir():
        pytest.skip("the optional folder ../shared is absent")
    assert (SHARED / relative).exists(), f"../shared/{relative} is missing"
    return SHARED / relative


def require_hub(name):
    try:
        huggingface_hub.hf_hub_download(name, "model.safetensors")
    except huggingface_hub.errors.LocalEntryNotFoundError:  # offline, and not in the cache
        assert not IS_STRICT, "CI must reach the Hugging Face Hub"
        pytest.skip("the Hugging Face Hub cannot be reached")


def scrambled(name, num_classes=10, seed=0, **options):
    """A model whose norms, biases and colour mix are far from their initial values."""
    torch.manual_seed(seed)
    model = wcnn.create_model(name, num_classes, **options)
    with torch.no_grad():
        for module in model.modules():
            if isinstance(module, torch.nn.BatchNorm2d):
                module.running_mean.normal_(0, 0.3)
                module.running_var.uniform_(0.5, 2)
            if isinstance(module, BatchNorm0):
                module.running_power.uniform_(0.5, 4)
            if isinstance(module, torch.nn.BatchNorm2d | BatchNorm0):
                module.weight.uniform_(0.4, 1.1).mul_(torch.randn_like(module.weight).sign())
            if isinstance(module, torch.nn.BatchNorm2d | BatchNorm0 | Bias):
                module.bias.normal_(0, 0.3)
            if isinstance(module, LearnedBlur):
                module.spread.uniform_(0, 0.3)
            if isinstance(module, WaveletBlock):
                module.colour.normal_(0.5, 0.5)
    return model.eval()


def relative_error(actual, expected):
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    return np.abs(actual - expected).max() / np.abs(expected).max()


def noise_image(seed=0, size=(40, 32)):
    pixels = np.random.default_rng(seed).integers(0, 256, (size[1], size[0], 3), dtype=np.uint8)
    return Image.fromarray(pixels)


def noise_batch(targets, size=(16, 16)):
    pixels = torch.randint(256, (len(targets), *size, 3), dtype=torch.uint8)
    return Batch(pixels, torch.tensor(targets), torch.arange(len(targets)))


def write_images(folder, names, size=(12, 12)):
    for seed, name in enumerate(names):
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        noise_image(seed, size).save(path, format="PNG")
    return folder


def once(*arguments):
    """Drop each flag, with its value, that a later one repeats. Commands refuse a repeat."""
    kept = []
    for word in arguments:
        if str(word).startswith("--") and word in kept:
            del kept[kept.index(word) : kept.index(word) + 2]
        kept.append(word)
    return kept


def run(command, *arguments):
    """Run a command in this process. An exception that would print a traceback fails the test."""
    return CliRunner().invoke(command, [str(a) for a in arguments], catch_exceptions=False)


def succeeds(command, *arguments):
    result = run(command, *arguments)
    assert result.exit_code == 0, result.output
    return result


def slow(*values):
    """A case that only make test-slow runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


def fails(command, *arguments, saying):
    result = run(command, *arguments)
    assert result.exit_code != 0, result.output
    assert "Traceback" not in result.output
    for words in [saying] if isinstance(saying, str) else saying:
        assert words in result.stderr, result.stderr
    return result


def apply_pass(kind, proto, **options):
    """Apply one pass to a graph with a card, as these export options would."""
    return kind.from_options(ExportOptions(**options), card_of(proto)).apply(proto)
