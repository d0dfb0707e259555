"""What a conversion tells its caller."""

from dataclasses import dataclass
from pathlib import Path

from wcnn_runtime.results import Verdict


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What ``convert`` returns: the paths of its checkpoints, and whether it helped.

    Example:
        >>> Outcome(checkpoint="run/model.safetensors").verdict
        'cannot tell'
    """

    checkpoint: Path
    control: Path | None = None
    verdict: Verdict = "cannot tell"
    """Of the converted network against the source, on held-out images."""
    strays: bool = False
    """Whether it changes more of the source's answers than a shift does."""
