"""The QKD protocols whose entropy the daemons can estimate. `keymend.protocols` makes them public."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from numbers import Real
from typing import Any

from keymend.common.amplify.decoy import DecoySource
from keymend.common.bits import MAX_BLOCK_BITS

DEFAULT_EPSILON_SEC = 1e-10
_LEAST_EPSILON = 1e-300


@dataclass(frozen=True)
class BB84:
    """BB84 with single photons, or BBM92, after Tomamichel, Lim, Gisin and Renner (2012).

    It assumes exactly complementary bases, chosen at random for each pulse, and detection that does not
    depend on the basis. **An attenuated laser needs `Decoy`.**

    Attributes:
        epsilon_sec: The chance that the key may fail to be secret.
        key_bits: The key is made of a uniformly random subset of so many key-basis bits, and a block with
            fewer fails. By default, of them all.
        test_bits: A block with fewer test-basis bits fails. All are compared, but the margin is for so many.

    Example:
        >>> from keymend import protocols
        >>> protocols.BB84(epsilon_sec=1e-12, key_bits=1_000_000, test_bits=50_000).key_bits
        1000000
    """

    epsilon_sec: float = DEFAULT_EPSILON_SEC
    _: KW_ONLY
    key_bits: int | None = None
    test_bits: int | None = None

    def __post_init__(self) -> None:
        _settle(self)


@dataclass(frozen=True)
class Decoy:
    """BB84 with two decoy states, after Lim et al. (2014), or with one, after Rusca et al. (2018).

    It assumes phase-randomised coherent pulses of exactly known intensities, chosen independently, perfect
    encoding, and detection that does not depend on the basis. Alice sends, and every intensity gives key.

    Attributes:
        intensities: Mean photon numbers: a > b + c and b > c >= 0, or for one decoy a > b > 0.
        probabilities: With which each is sent.
        epsilon_sec: The chance that the key may fail to be secret.
        key_bits: The key is made of a uniformly random subset of so many key-basis bits, and a block with
            fewer fails. By default, of them all.
        test_bits: A block with fewer test-basis bits fails.
        tails: "rigorous"; or "paper", to reproduce published figures, which claim a little too much.

    Example:
        >>> from keymend import protocols
        >>> protocols.Decoy(intensities=(0.5, 0.1, 0), probabilities=(0.7, 0.2, 0.1)).intensities
        (0.5, 0.1, 0.0)
    """

    intensities: Sequence[float]
    probabilities: Sequence[float]
    epsilon_sec: float = DEFAULT_EPSILON_SEC
    _: KW_ONLY
    key_bits: int | None = None
    test_bits: int | None = None
    tails: str = "rigorous"

    def __post_init__(self) -> None:
        _settle(self)
        for name in "intensities", "probabilities":
            given = getattr(self, name)
            if not (hasattr(given, "__len__") and all(isinstance(each, Real) for each in given)):
                raise ValueError(f"{name} is a list of numbers, with one for each intensity")
            object.__setattr__(self, name, tuple(float(each) + 0.0 for each in given))
        DecoySource(self.intensities, self.probabilities)
        if self.tails not in ("rigorous", "paper"):
            raise ValueError('tails is "rigorous" or "paper"')


QkdProtocol = BB84 | Decoy


def protocol_named(name: object, values: Mapping[str, Any]) -> QkdProtocol:
    """Builds a protocol from its name and its arguments, and raises ValueError if either is wrong."""
    kind = {"bb84": BB84, "bbm92": BB84, "decoy": Decoy}.get(str(name).lower())
    if kind is None:
        raise ValueError('a protocol\'s name is "bb84", for single photons or entangled pairs, or "decoy"')
    known = [field.name for field in fields(kind)]
    if unknown := values.keys() - known:
        raise ValueError(f"{kind.__name__} has no {min(unknown)[:40]!r}; it takes {', '.join(known)}")
    missing = {"intensities": None, "probabilities": None} if kind is Decoy else {}
    protocol: QkdProtocol = kind(**missing | dict(values))
    return protocol


def _settle(protocol: QkdProtocol) -> None:
    """Checks the fields that all protocols share, and converts them to plain floats and ints.

    Equal protocols then look alike, whatever types of number they were given.
    """
    epsilon = protocol.epsilon_sec
    if not (isinstance(epsilon, Real) and _LEAST_EPSILON <= epsilon < 1):
        raise ValueError(f"epsilon_sec is a chance above 0 and below 1, such as 1e-10, not {epsilon!r}")
    object.__setattr__(protocol, "epsilon_sec", float(epsilon))
    for name in "key_bits", "test_bits":
        if (size := getattr(protocol, name)) is not None:
            if not (isinstance(size, Real) and 1 <= float(size) <= MAX_BLOCK_BITS and size % 1 == 0):
                raise ValueError(f"{name} is a whole number from 1 to 2^28, not {size!r}")
            object.__setattr__(protocol, name, int(float(size)))
