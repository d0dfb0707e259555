"""A larger input. It applies to the user's own network, unless its graph or a flag fixes the size.

A network that learned from zoomed crops is often surer at a higher resolution (Touvron et al.,
arXiv 1906.06423), and so flips less. Lower precision can pay for the time.
"""

from collections.abc import Iterator
from pathlib import Path

from wcnn.io.reading import file_kind
from wcnn_tune.remedies.protocol import Situation
from wcnn_tune.state import Candidate

_GROWTH = 8 / 7  # as from 224 to 256 px, for 1.3 times the work


def candidates(situation: Situation) -> Iterator[Candidate]:
    options = situation.options
    baseline = situation.contenders[0]
    inputs = baseline.measured.quality.preprocessing
    if options.source is None or options.image_size or inputs.whole_frame or inputs.margin:
        return
    if (source := Path(options.source)).is_file() and file_kind(source) == "onnx":
        return
    size = tuple(8 * round(_GROWTH * side / 8) for side in inputs.size)
    if size > inputs.size:
        yield baseline.candidate.plus("{}×{} px".format(*size), {"input_size": size})
