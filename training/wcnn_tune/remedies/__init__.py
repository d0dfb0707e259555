"""What may make a model steadier or faster. A new remedy is a file here, listed in ``REMEDIES``."""

from wcnn_tune.remedies import phase_lock, precision, steady
from wcnn_tune.remedies.protocol import Remedy

REMEDIES: tuple[Remedy, ...] = (steady.candidates, phase_lock.candidates, precision.candidates)
"""In the order in which they are tried. Each builds on what the earlier ones gave."""
