"""Finds why two keys did not reconcile, for a caller who holds both."""

import numpy as np

from keymend.common.bits import Bits, BitString
from keymend.keyfiles.base import Array

_SAMPLE_BITS = 1 << 19
_SURE = 6.5  # This is in standard deviations, and allows for the million shifts that are tried.
_NOISIEST = 0.3
# Each has the bits of a word, those of the units that are reversed in it, and what the user is told.
_ORDERS = [(8, 1, "their bit orders differ; for packed bytes or hex, give --bit-order msb --bit-order lsb{}")]
_ORDERS += [(n, 8, f"their bytes are swapped in words of {n} bits; save both alike") for n in (16, 32, 64)]
_ORDERS += [(n, 1, f"their bits are reversed in words of {n} bits; save both alike") for n in (16, 32, 64)]


def diagnose(alice: BitString, bob: BitString, limit: float, flags: tuple[int, int, bool]) -> str:
    """Returns the true error rate, its cause and the remedy. `flags` are each --skip, and --invert."""
    size, lengths = min(alice.size, bob.size), alice.size != bob.size
    differ = (BitString.leading(alice.data, size) ^ BitString.leading(bob.data, size)).unpack()
    rate, cut = int(np.count_nonzero(differ)) / size, f" --bits {size}" * lengths
    found = f"The keys differ in {rate:.1%} of their {f'first {size} ' * lengths}places"
    if _related(rate, size) and rate > 0.5:
        remedy = "leave out --invert" if flags[2] else "give --invert"
        return f"{found}: Bob's is inverted. Without that they differ in {1 - rate:.1%}; {remedy}{cut}"
    if slip := _slip(differ):
        cause = f"they agree for about {slip} bits and then slip, so one has lost or gained bits there"
        return f"{found}: {cause}; mend the sifting, or give --bits {slip}"
    if not _related(rate, size):
        start = [np.unpackbits(key.octets(), count=min(key.size, _SAMPLE_BITS)) for key in (alice, bob)]
        return f"{found}: {_rearranged(*start, cut=cut) or _shifted(start, (alice.size, bob.size), flags)}"
    if lengths or rate <= limit:
        return found + f", so only their lengths keep them apart; give{cut}" * lengths
    unsifted = "; 25 % is what unsifted bits or an eavesdropper would give" * (rate > 0.22)
    wanted = min(int(np.ceil(100 * rate)) + 2, 50)
    return f"{found}{unsifted}. To reconcile them all the same, give --qber-limit {wanted}% --leak-cap 1"


def diagnose_pulses(*records: dict[str, Array]) -> str:
    """Says how Bob's pulse numbers are shifted against Alice's, if they are. A record has their columns."""
    pulses = [each.get("pulses", np.arange(each["bits"].size)) for each in records]
    signals = np.zeros((2, _SAMPLE_BITS), complex)
    for signal, record, numbers in zip(signals, records, pulses, strict=True):
        # The two bases are at right angles, so only detections in the same basis count.
        early = numbers - numbers[0] < _SAMPLE_BITS
        signal[numbers[early] - numbers[0]] = ((1 - 2 * record["bits"]) * 1j ** record["bases"])[early]
    shift, score = _best_shift(*signals)
    if not (ahead := int(pulses[1][0] - pulses[0][0]) + shift) or abs(score) < _SURE:
        return ""
    remedy = f"{'subtract' if ahead > 0 else 'add'} {abs(ahead)}, so that each pulse has one number"
    return f"The bits agree once Bob's pulse numbers, or rows, are shifted by an offset of {-ahead}; {remedy}"


def _related(rate: float, size: int) -> bool:
    return abs(rate - 0.5) * 2 * size**0.5 > _SURE or (size >= 32 and abs(rate - 0.5) > 0.4)


def _slip(differ: Bits) -> int:
    """Returns where agreement ends, or 0 if it does not."""
    step = max(differ.size >> 16, 1)
    errors = differ[: differ.size // step * step].reshape(-1, step).sum(axis=1)
    end = step * int(np.argmax(np.cumsum(_NOISIEST * step - errors)) + 1)
    before, after = differ[:end].mean(), differ[end:]
    return end if after.size >= 64 and _related(before, end) and before <= 0.2 and after.mean() >= 0.4 else 0


def _rearranged(*keys: Bits, cut: str) -> str | None:
    size = min(map(len, keys)) // 64 * 64
    for word, unit, cause in _ORDERS if size else ():
        rate = np.mean(keys[0][:size] != keys[1][:size].reshape(-1, word // unit, unit)[:, ::-1].ravel())
        if _related(rate, size) and (least := min(rate, 1 - rate)) < _NOISIEST:
            return f"{least:.1%} once rearranged{' and inverted' * bool(rate > 0.5)}, so {cause.format(cut)}"
    return None


def _best_shift(*signals: Array) -> tuple[int, float]:
    """Returns by how much the second signal lags where they agree most, and that in standard deviations."""

    def products(first: Array, second: Array) -> Array:
        return np.fft.ifft(np.fft.fft(first, size).conj() * np.fft.fft(second, size)).real

    size = sum(map(len, signals))
    scores = products(*signals) / np.sqrt(products(*(each != 0 for each in signals)).clip(64))
    best = int(np.argmax(np.abs(scores)))
    return best if best < signals[1].size else best - size, scores[best]


def _shifted(keys: list[Bits], sizes: tuple[int, int], flags: tuple[int, int, bool]) -> str:
    shift, _ = _best_shift(*(bits - bits.mean() for bits in keys))
    skips = max(-shift, 0), max(shift, 0)
    overlap = min(keys[0].size - skips[0], keys[1].size - skips[1])
    if not _related(rate := np.mean(keys[0][skips[0] :][:overlap] != keys[1][skips[1] :][:overlap]), overlap):
        return "no shift, inversion or bit order relates them; check that they are sifted, and from one run"
    cause = f"once {'Bob' if shift > 0 else 'Alice'}'s is shifted by an offset of {abs(shift)} bits"
    remedy = "--skip {} --skip {} --bits {}".format(*np.add(flags[:2], skips), min(np.subtract(sizes, skips)))
    return f"{min(rate, 1 - rate):.1%} {cause}; give {remedy}{' --invert' * bool((rate > 0.5) != flags[2])}"
