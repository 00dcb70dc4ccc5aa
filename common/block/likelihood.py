"""Works out how likely each QBER is, from how many parities differ between the two keys."""

import numpy as np
from numpy.typing import ArrayLike

from keymend.common.bits import Floats


def log_likelihood(qbers: Floats, degrees: ArrayLike, parities: ArrayLike, odd: ArrayLike) -> Floats:
    """Returns the log-likelihood of each of the `qbers`, up to a constant.

    A parity's *degree* is the number of key bits whose XOR it is. For each entry of `degrees`, `parities`
    says how many such parities were compared, and `odd` says how many of them differed. A parity of d bits
    differs with the chance (1 - (1 - 2 QBER)^d) / 2.
    """
    bias = np.exp(np.outer(np.log1p(-2 * qbers), np.asarray(degrees)))
    likelihood: Floats = np.log1p(-bias) @ np.asarray(odd) + np.log1p(bias) @ np.subtract(parities, odd)
    return likelihood
