"""What a conversion tells its caller."""

from dataclasses import dataclass
from pathlib import Path

from wcnn_runtime.results import Verdict


@dataclass(frozen=True, kw_only=True)
class Outcome:
    checkpoint: Path
    control: Path | None = None
    verdict: Verdict = "cannot tell"
    """Of the converted network against the source, on held-out pictures."""
    strays: bool = False
    """Whether it changes more of the source's answers than a shift does."""
