import pytest

from benchmarks import paper
from tests.support import fails, succeeds
from wcnn_runtime import load_results
from wcnn_training.cli import train


def test_runs_on_unequal_schedules_are_not_compared(colours, tmp_path):
    flags = ["--data", colours, "--epochs", 2]
    begun = tmp_path / "resnet18-seed0"
    succeeds(train, *flags, "--model", "resnet18", "--lr-step", 1, "--mirror", "--out", begun)
    flags += ["--models", "resnet18,resnet18-cwcnn", "--out", tmp_path]
    fails(paper.compare, *flags, saying="holds runs on unequal schedules")


@pytest.mark.slow
def test_unnormalised_results_keep_the_seed_that_the_summary_needs(colours, tmp_path):
    flags = ["--data", colours, "--epochs", 1, "--models", "resnet18", "--out", tmp_path]
    succeeds(paper.compare, *flags, "--unnormalised", "--first-seed", 3, "--seeds", 4)
    (model,) = load_results(tmp_path / "compare-unnormalised-seed3.json").models
    assert model.training.seed == 3
    assert (model.preprocessing.mean, model.preprocessing.std) == ((0, 0, 0), (1, 1, 1))
