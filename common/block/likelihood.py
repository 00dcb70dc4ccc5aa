"""What parities that differ between the two keys say about the QBER."""

import numpy as np
from numpy.typing import ArrayLike

from keymend.common.bits import Floats


def log_likelihood(qbers: Floats, degrees: ArrayLike, parities: ArrayLike, odd: ArrayLike) -> Floats:
    """Of each QBER, up to a constant, when `odd` of the `parities` of each degree differ.

    A parity of d bits differs with the chance (1 - (1 - 2 QBER)^d) / 2.
    """
    bias = np.exp(np.outer(np.log1p(-2 * qbers), np.asarray(degrees)))
    likelihood: Floats = np.log1p(-bias) @ np.asarray(odd) + np.log1p(bias) @ np.subtract(parities, odd)
    return likelihood
