from benchmarks import paper
from tests.support import fails, succeeds
from wcnn_training.cli import train


def test_runs_on_unequal_schedules_are_not_compared(colours, tmp_path):
    flags = ["--data", colours, "--epochs", 2]
    begun = tmp_path / "resnet18-seed0"
    succeeds(train, *flags, "--model", "resnet18", "--lr-step", 1, "--out", begun)
    flags += ["--models", "resnet18,resnet18-cwcnn", "--out", tmp_path]
    fails(paper.compare, *flags, saying="holds runs on unequal schedules")
