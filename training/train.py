"""Train a model: the same command as the installed ``wcnn-train``."""

from wcnn_training.cli import train

if __name__ == "__main__":
    train()
