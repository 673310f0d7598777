"""What the error of a recorded column is measured against, in either solver."""

import numpy as np

from ibm._formula.arrays import Floats

_FALLEN = 0.1  # of the most fish so far
_DEEPEST = 1e-4  # any further, and the far tails that the PDE cuts short would count


def least_sizes(sizes: Floats, share: float, sums: int) -> Floats:
    """[record, column] a share of each column's largest size. The first are N and so many `sums` over the fish.

    Theirs fall with the fish, down to the last one, or the survivors of many eggs would never be refined.
    """
    least = np.tile(share * sizes.max(axis=0), (len(sizes), 1))
    living = np.maximum(sizes[:, :1], 1)
    least[:, : 1 + sums] *= np.clip(living / (_FALLEN * np.maximum.accumulate(living)), _DEEPEST, 1)
    return least
