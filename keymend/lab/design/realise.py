"""Builds a code from an ensemble, keeping its distribution of check degrees."""

import numpy as np

from keymend.common.ldpc.code import Code, Placement, construct
from keymend.common.ldpc.ensembles import shape_of
from keymend.lab.design.density import EdgeEnsemble


def realise(ensemble: EdgeEnsemble, columns: int, placement: Placement = "sockets") -> Code:
    """Returns a code of `columns` columns, each of which stands for 64 bits, with the ensemble's degrees."""
    rows = max(round((1 - ensemble.rate) * columns), 3)
    shape = shape_of({degree: share / degree for degree, share in ensemble.variables.items()}, columns, rows)
    if len(ensemble.checks) <= 2:
        return construct(shape, placement)
    degrees = np.array(sorted(ensemble.checks, reverse=True))
    running = np.cumsum([ensemble.checks[degree] / degree for degree in degrees])
    row_degrees = np.repeat(degrees, np.diff(np.round(running / running[-1] * rows), prepend=0).astype(int))
    # After rounding, the rows may have more or fewer edges than the columns. The rows of the highest degree
    # absorb the difference.
    missing = shape.edges - int(row_degrees.sum())
    np.add.at(row_degrees, np.arange(abs(missing)) % rows, np.sign(missing))
    return construct(shape, placement, row_degrees=row_degrees.astype(np.uint32))
