"""Takes a matrix in whichever form it comes, and chooses it among a file's arrays."""

import os
import warnings
from pathlib import Path
from typing import Any

from keymend.keyfiles import loaders, names
from keymend.keyfiles.arrays import ENTRY, Named
from keymend.keyfiles.base import KeyFileError, source_of
from keymend.matrices.matrix import Matrix, MatrixError
from keymend.matrices.text import of_columns_by_name, of_table


def matrix_of(given: Any, name: str | None = None, lifting: int | None = None) -> Matrix:
    if isinstance(given, Matrix):
        return given
    try:
        if is_path := isinstance(given, str | os.PathLike):
            matrix = _read(Path(given), name, lifting)
        elif name:
            raise MatrixError("name chooses a matrix in a file")
        elif hasattr(given, "tocoo"):
            matrix = Matrix.of_entries(given.shape, (sparse := given.tocoo()).row, sparse.col, sparse.data)
        else:
            matrix = Matrix.of_dense(given, lifting)
        if lifting is not None and lifting != matrix.lifting:
            raise MatrixError("a lifting size is for a base matrix of shifts, and this is none")
    except KeyFileError as error:
        raise MatrixError(f"{given}: " * is_path + str(error)) from None
    if matrix.checks > matrix.bits:
        doubt = f"the matrix has more checks ({matrix.checks}) than bits ({matrix.bits})"
        warnings.warn(f"{doubt}, so it may be transposed; a row is a check, and a column a bit", stacklevel=3)
    return matrix


def _read(path: Path, name: str | None, lifting: int | None) -> Matrix:
    if not (arrays := loaders.load(source_of(path.absolute())).arrays):
        raise MatrixError("it holds no matrix in a form that is known; rows of 0 and 1 will do")
    if "colptr" in (members := {each.path: each.array for each in arrays}):
        return of_columns_by_name(members)
    found = names.matches(name, arrays) if name else [*filter(_may_be_matrix, arrays)] or arrays
    found = [each for each in found if each.name == "H" or not found[1:]]
    if len(found) != 1:
        raise MatrixError(f"choose its matrix with name, or --name, from: {names.listing(arrays, arrays)}")
    if (values := found[0].array) is None:
        return of_table(found[0], lifting)
    if values.dtype == ENTRY:
        rows, columns = values["row"], values["col"]
        return Matrix.of_entries((rows[-1] + 1, columns[-1] + 1), rows, columns, values["data"])
    return Matrix.of_dense(values, lifting)


def _may_be_matrix(array: Named) -> bool:
    is_grid = array.first.size > 4 if array.array is None else array.array.ndim == 2 and array.array.size > 1
    return is_grid or array.first.dtype == ENTRY or array.name == "H"
