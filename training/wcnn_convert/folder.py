"""The files of a conversion."""

from pathlib import Path

from wcnn.errors import WcnnError
from wcnn.io.files import check_output
from wcnn.nn.checkpoint import read_checkpoint
from wcnn_convert.state import STATE_KEY
from wcnn_training.run_folder import RunFolder


class ConversionFolder(RunFolder):
    @property
    def control(self) -> Path:
        return self.path / "control.safetensors"

    def check_unused(self) -> None:
        if any(file.exists() for file in (self.last, self.best, self.control, self.metrics)):
            is_ours = self.last.exists() and STATE_KEY in read_checkpoint(self.last).metadata
            resume = "give --resume to go on with it, or " if is_ours else ""
            raise WcnnError(f"{self.path}: already holds a run; {resume}choose another --out")
        check_output(self.best)
