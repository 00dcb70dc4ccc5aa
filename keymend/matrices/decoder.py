"""`keymend.Decoder`: the daemons' LDPC kernel on any parity-check matrix, 64 frames at a time."""

from copy import copy
from os import PathLike
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from keymend.common import _native
from keymend.common.bits import Bits, Shorts
from keymend.common.ldpc.decoder import choose_kernel
from keymend.inputs.arguments import if_given, rate_of, whole_number
from keymend.inputs.keys import array_of, bit_array
from keymend.inputs.symbols import llr_steps
from keymend.matrices.matrix import Matrix
from keymend.matrices.reading import matrix_of

_EIGHT_BITS_UP_TO = 0.7  # checks a bit. At lower rates, messages are too small and LLRs too large for them.


class Sparse(Protocol):
    def tocoo(self) -> Any: ...


class Decoded(np.ndarray[Any, np.dtype[np.uint8]]):
    """The frames. `converged` says for each whether it has its syndrome; one that has not is as it came."""

    converged: Any = None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)

    def __getitem__(self, index: Any) -> Any:
        part = super().__getitem__(index)
        rows = index[0] if isinstance(index, tuple) and index else index
        # An index in two dimensions picks single bits, from any frames.
        if not isinstance(part, Decoded) or self.converged is None or min(self.ndim, np.ndim(rows)) > 1:
            return part
        return _decoded(part, self.converged if self.ndim == 1 else self.converged[rows])

    def copy(self, order: Any = "C") -> "Decoded":
        return _decoded(super().copy(order), copy(self.converged))

    def __copy__(self, _: object = None) -> "Decoded":
        return self.copy("K")

    __deepcopy__ = __copy__

    def __reduce__(self) -> Any:
        return _decoded, (self.view(np.ndarray), self.converged)


def _decoded(frames: NDArray[Any], converged: Any) -> Decoded:
    decoded = frames.view(Decoded)
    decoded.converged = converged.item() if isinstance(converged, np.generic) else converged
    return decoded


class Decoder:
    """The daemons' LDPC decoder, layered belief propagation, on a parity-check matrix of your own.

    It counts no leak and verifies nothing. Threads may share it.

    Args:
        matrix: A row for each parity and a column for each bit of a frame: an array, a scipy sparse matrix,
            or the path of a file: text, such as an alist, or numpy's, MATLAB's, HDF5, Excel or MatrixMarket.
            Up to 2^24 of each, and 2^26 ones. More rows than columns get a warning.
        kernel: "auto" for the fastest that this CPU can run; or "avx512", "avx2", "neon" or "portable".
        name: Of the array or sheet, in a file with several. By default the only matrix, or the one named H.
        lifting: For a base matrix, the side of the squares. Each number is then the shift of an identity
            matrix to the right, and -1 a square of zeros.

    Attributes:
        shape: The matrix's rows and columns.

    Raises:
        ValueError: The matrix is damaged or too large, its file cannot be read, or the CPU lacks that
            kernel.

    Example:
        >>> import keymend
        >>> decoder = keymend.Decoder([[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1]])
        >>> decoder.shape
        (3, 4)
    """

    def __init__(
        self,
        matrix: ArrayLike | PathLike[str] | Sparse | Matrix,
        *,
        kernel: str = "auto",
        name: str | None = None,
        lifting: int | None = None,
    ) -> None:
        found = matrix_of(matrix, name, if_given(lifting, "lifting"))
        self._matrix, self._kernel, self.shape = found, kernel, (found.checks, found.bits)
        row_ends = np.searchsorted(found.rows, np.arange(found.checks), side="right")
        graph = found.columns.astype(np.uint32), row_ends.astype(np.uint32), found.bits
        self._native = _native.BatchDecoder(choose_kernel(kernel), *graph)

    def __getstate__(self) -> tuple[Any, str]:
        return self._matrix, self._kernel

    def __setstate__(self, state: tuple[Any, str]) -> None:
        Decoder.__init__(self, state[0], kernel=state[1])

    def syndrome(self, bits: ArrayLike) -> Bits:
        """Works out the parities that Alice discloses.

        Args:
            bits: Zeros and ones: one frame, or one a row.

        Returns:
            The syndrome of each frame.

        Raises:
            ValueError: They are not bits, or not of a frame's length.

        Example:
            >>> import keymend
            >>> decoder = keymend.Decoder([[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1]])
            >>> decoder.syndrome([1, 0, 1, 1]).tolist()
            [1, 1, 0]
        """
        frames = _frames(bits, self.shape[1], "bits")
        return self._native.syndromes(frames.ravel()).reshape(*frames.shape[:-1], self.shape[0])

    def decode(
        self, bits: ArrayLike, syndrome: ArrayLike, qber: ArrayLike, *, max_iterations: int = 50
    ) -> Decoded:
        """Corrects Bob's frames to have Alice's syndromes. One frame takes as long as 64.

        A frame can converge to the wrong word, so compare a hash before you trust it.

        Args:
            bits: Bob's: one frame, or one a row.
            syndrome: Alice's, for each.
            qber: The chance that a bit is wrong: one rate, or one for each column. Give 0.5 for a bit that
                Bob does not know at all, and 0 for one that he knows.
            max_iterations: Passes over the matrix, after which a frame is given up.

        Returns:
            An array like `bits`, corrected. Its `converged`, which slices and copies keep, says for each
            frame whether it reached its syndrome; one that did not is as it came.

        Raises:
            ValueError: The shapes do not fit the matrix or each other, or a number is out of range.

        Example:
            >>> import keymend
            >>> decoder = keymend.Decoder([[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1]])
            >>> decoded = decoder.decode([1, 1, 1, 1], [1, 1, 0], qber=0.1)
            >>> decoded.tolist(), decoded.converged
            ([1, 0, 1, 1], True)
        """
        frames = _frames(bits, size := self.shape[1], "bits").copy()
        syndromes = self._syndromes(syndrome, frames, "bits")
        qbers = np.full(size, rate_of(qber, "qber")) if np.isscalar(qber) else np.asarray(qber, np.float64)
        if qbers.shape not in ((), (size,)) or not np.all((qbers >= 0) & (qbers <= 0.5)):
            raise ValueError(f"qber is a fraction from 0 to 0.5, or one for each of the {size} columns")
        qbers, iterations = np.resize(qbers, size), _iterations(max_iterations)
        if self.shape[0] <= _EIGHT_BITS_UP_TO * size:
            return _marked(frames, self._native.decode(frames.ravel(), syndromes, qbers, iterations))
        with np.errstate(divide="ignore"):
            return self._decode_wide(frames, syndromes, llr_steps(np.log(1 / qbers - 1)), iterations)

    def decode_soft(self, llrs: ArrayLike, syndrome: ArrayLike, *, max_iterations: int = 200) -> Decoded:
        """Finds Alice's frames from what Bob knows of each bit, and her syndromes. It works in 16 bits.

        A frame can converge to the wrong word, so compare a hash before you trust it.

        Args:
            llrs: Log-likelihood ratios, ln(P(0) / P(1)), for Alice's bits: one frame, or one a row. Give 0
                for a bit that Bob does not know at all.
            syndrome: Alice's, for each.
            max_iterations: Passes over the matrix, after which a frame is given up.

        Returns:
            The bits, with `converged` as from `decode`. A frame that did not converge has the signs of its
            LLRs.

        Raises:
            ValueError: The shapes do not fit the matrix or each other, or an LLR is not a real number.

        Example:
            >>> import keymend
            >>> decoder = keymend.Decoder([[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1]])
            >>> decoded = decoder.decode_soft([-2.0, -0.3, -1.5, 0.1], [1, 1, 0])
            >>> decoded.tolist(), decoded.converged
            ([1, 0, 1, 1], True)
        """
        if (given := array_of(llrs, "llrs")).dtype.kind not in "iuf":
            raise ValueError("llrs is an array of real numbers")
        frames = _frames(given < 0, self.shape[1], "llrs")
        syndromes = self._syndromes(syndrome, frames, "llrs")
        return self._decode_wide(frames, syndromes, np.abs(llr_steps(given)), _iterations(max_iterations))

    def _decode_wide(self, frames: Bits, syndromes: Bits, sizes: Shorts, iterations: int) -> Decoded:
        arguments = choose_kernel(self._kernel), frames.ravel(), syndromes, sizes.ravel(), iterations
        return _marked(frames, self._native.decode_soft(*arguments))

    def _syndromes(self, given: ArrayLike, frames: Bits, name: str) -> Bits:
        syndromes, due = _frames(given, self.shape[0], "syndrome"), (*frames.shape[:-1], self.shape[0])
        if syndromes.shape != due:
            raise ValueError(f"{name} has the shape {frames.shape}, so syndrome needs {due}")
        return syndromes.ravel()


def _iterations(given: int) -> int:
    if not 1 <= (iterations := whole_number(given, "max_iterations")) <= 1 << 20:
        raise ValueError(f"max_iterations is from 1 to 2^20, not {iterations}")
    return iterations


def _marked(frames: Bits, converged: Bits) -> Decoded:
    return _decoded(frames, converged.astype(bool) if frames.ndim == 2 else bool(converged[0]))


def _frames(given: ArrayLike, size: int, name: str) -> Bits:
    frames = bit_array(given, name)
    if frames.ndim not in (1, 2) or frames.shape[-1] != size:
        raise ValueError(f"{name} needs the shape ({size},) or (frames, {size}), not {frames.shape}")
    return np.ascontiguousarray(frames)
