"""What a conversion saves in order to resume."""

import hashlib

import msgspec

from wcnn.errors import WcnnError
from wcnn.io.versioned import Format
from wcnn.nn.checkpoint import Checkpoint
from wcnn.nn.network import Network
from wcnn_convert.held_out import CONVERTED
from wcnn_convert.options import ConvertedStem, ConvertOptions
from wcnn_training.run_folder import ELSEWHERE, RunFolder, check_same_flags, given_flags


class ConversionSettings(msgspec.Struct, frozen=True, kw_only=True):
    minutes: float = 30.0
    control: bool = False
    stem: ConvertedStem = "cnn"
    seed: int = 0


class ConversionState(msgspec.Struct, kw_only=True):
    format: str = "wcnn-conversion-state"
    format_version: int = 1
    settings: ConversionSettings
    device: str
    """The batch size and the time kept for measuring hold for this kind of device alone."""
    source_fingerprint: str
    images_fingerprint: str
    seconds: float = 0.0
    """Of the budget, in all processes."""
    learning_window: tuple[float, float] = (0, 0)
    """When learning starts and ends, on the scale of ``seconds``."""
    steps: int = 0
    held_out: list[int] = []
    """The positions of the held-out images that the source was measured on."""
    answers: dict[str, list[list[int]]] = {}
    """For each model, its classes for each window of those images."""
    skipped: set[str] = set()


def fingerprint(source: Network) -> str:
    # Named fields, so that a later release's longer card gives the same digest.
    card, given = source.card, source.card.preprocessing
    described = [card.classes, given.size, given.crop_fraction, given.mean, given.std]
    digest = hashlib.sha256(msgspec.json.encode(described))
    for tensor in source.parameters():
        digest.update(tensor.detach().cpu().numpy().tobytes())
    return digest.hexdigest()


class ConversionFolder(RunFolder[ConversionState]):
    command, key = "wcnn-convert", "wcnn.conversion"
    format = Format("wcnn-conversion-state", 1, ConversionState)

    def resume(
        self, options: ConvertOptions, asked: ConversionState
    ) -> tuple[Checkpoint, ConversionState]:
        """The stored run, provided that it is of the job ``asked`` for."""
        last, state = self.read_last()
        stored = msgspec.structs.asdict(state.settings) | {"device": state.device}
        device = {} if CONVERTED in state.answers else {"device": asked.device}
        check_same_flags(self.path, stored, given_flags(options, ConversionSettings) | device)
        if state.source_fingerprint != asked.source_fingerprint:
            raise WcnnError(
                f"{self.path}: was started from other weights, class names or preprocessing than "
                f"{options.source} now has; give the first command's flags, or {ELSEWHERE}"
            )
        self.check_same_images(state.images_fingerprint, asked.images_fingerprint, options.images)
        return last, state
