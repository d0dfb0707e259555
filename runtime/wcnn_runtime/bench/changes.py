"""What an update breaks and mends, which equal accuracies hide (Yan et al., arXiv 2011.09161)."""

import numpy as np
from numpy.typing import NDArray

from wcnn.types import Indices
from wcnn_runtime.metrics.intervals import grouped_share
from wcnn_runtime.results import Changes


def count_changes(
    was_right: NDArray[np.bool_], is_right: NDArray[np.bool_], groups: Indices
) -> Changes:
    is_regression = was_right & ~is_right
    return Changes(
        images=len(groups),
        top1_before=grouped_share(was_right, groups),
        top1=grouped_share(is_right, groups),
        fixes=int(np.sum(is_right & ~was_right)),
        regressions=int(np.sum(is_regression)),
        regression_rate=grouped_share(is_regression, groups),
    )
