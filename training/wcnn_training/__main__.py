"""Lets ``torchrun -m wcnn_training`` start an installed copy."""

from wcnn_training.cli import train

if __name__ == "__main__":
    train()
