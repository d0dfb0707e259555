"""A steady answer on a stream of frames."""

import numpy as np
from numpy.typing import ArrayLike

from wcnn.card import Scores
from wcnn.errors import BadArgumentError
from wcnn.options import checked

# Of each frame's lead, this much counts as noise, in nats.
_SLACK = 0.25
# So that no frame or two, however sure, changes the answer.
_LEAST_FRAMES = 3


class Smoother:
    """Holds one stream's answer until the evidence for another class adds up.

    Each class sums its lead over the held one from frame to frame, never below zero, as in Page's
    CUSUM test. The first to reach ``patience`` takes over: after three frames where the change is
    plain, later where it is slight, and never for a lead under 56 to 44.

    The verdict ``unknown`` is held too: it changes once three frames more speak against it than
    for it. A frame that is unknown says nothing about the classes.

    Args:
        patience: The evidence needed, in nats. More is steadier, and slower.
        scores: What ``update`` gets: ``engine.info.scores``.

    Raises:
        WcnnError: For scores that are not finite, or not one for each class.

    Example:
        >>> smoother = Smoother()
        >>> frames = [[5, 0], [0, 5], [5, 0], [0, 5], [0, 5], [0, 5]]
        >>> [smoother.update(logits) for logits in frames]
        [0, 0, 0, 0, 0, 1]
    """

    def __init__(self, patience: float = 6.0, *, scores: Scores = "logits") -> None:
        self._patience = checked("patience", patience, float, gt=0, le=1e6)
        self._are_logits = checked("scores", scores, Scores) == "logits"
        self.reset()

    def reset(self) -> None:
        """Forget the stream so far. The next frame's answer is its own."""
        self._held = 0
        self._evidence = np.zeros(0)
        self._dissent = 0
        self.unknown = False

    def update(self, scores: ArrayLike, unknown: bool = False) -> int:
        """Take one frame's row of an engine's output, and return the index of the held class."""
        logits = self._logits(scores)
        self._dissent = max(0, self._dissent + (1 if unknown != self.unknown else -1))
        if self._dissent >= _LEAST_FRAMES or not len(self._evidence):
            self.unknown, self._dissent = bool(unknown), 0
            # What was held before the gap is stale.
            self._held = self._held if unknown and len(self._evidence) else int(logits.argmax())
            self._evidence = np.zeros(len(logits))
        if unknown:
            return self._held
        leads = logits - logits[self._held] - _SLACK
        # Counted in shares of the patience, three of which add up exactly.
        gains = np.minimum(leads * _LEAST_FRAMES / self._patience, 1)
        self._evidence = (self._evidence + gains).clip(0)
        if (reached := self._evidence >= _LEAST_FRAMES).any():
            self._held = int(np.where(reached, logits, -np.inf).argmax())
            self._evidence[:] = 0
        return self._held

    def _logits(self, scores: ArrayLike) -> np.ndarray:
        row = np.array(checked("scores", scores, list[float]))
        if len(row) == 1:  # the score of the second of two classes
            row = np.append(0 if self._are_logits else 1 - row, row)
        if not (len(row) and np.isfinite(row).all()) or len(self._evidence) not in (0, len(row)):
            raise BadArgumentError("scores", scores, "must be one finite score for each class")
        return row if self._are_logits else np.log(row.clip(1e-30))
