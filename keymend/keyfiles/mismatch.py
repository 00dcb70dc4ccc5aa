"""Why two keys did not reconcile, for a caller who holds both."""

from __future__ import annotations

import math

import numpy as np

from keymend.common.bits import Bits, BitString

_SAMPLE_BITS = 1 << 19
_SURE = 6.5  # standard deviations; a million shifts are tried
_NOISIEST = 0.3


def diagnose(alice: BitString, bob: BitString, limit: float, flags: tuple[int, int, bool]) -> str:
    """The true error rate, its cause and the remedy. `flags` were given: each --skip, and --invert."""
    size = min(alice.size, bob.size)
    differ = (BitString.leading(alice.data, size) ^ BitString.leading(bob.data, size)).unpack()
    rate = int(np.count_nonzero(differ)) / size
    lengths = alice.size != bob.size
    found = f"The keys differ in {rate:.1%} of their {f'first {size} ' * lengths}places"
    cut = f" --bits {size}" * lengths
    if _related(rate, size) and rate > 0.5:
        remedy = "leave out --invert" if flags[2] else "give --invert"
        return f"{found}: Bob's is inverted. Without that they differ in {1 - rate:.1%}; {remedy}{cut}"
    if slip := _slip(differ):
        return (
            f"{found}: they agree for about {slip} bits and then slip, so one has lost or gained bits there; "
            f"mend the sifting, or give --bits {slip}"
        )
    if _related(rate, size):
        if lengths:
            return f"{found}, so only their lengths keep them apart; give{cut}"
        if rate <= limit:
            return found
        wanted = min(math.ceil(100 * rate) + 2, 50)
        unsifted = "; 25 % is what unsifted bits or an eavesdropper would give" * (rate > 0.22)
        return f"{found}{unsifted}. To reconcile them all the same, give --qber-limit {wanted}% --leak-cap 1"
    first, second = (np.unpackbits(key.octets(), count=min(key.size, _SAMPLE_BITS)) for key in (alice, bob))
    return (
        f"{found}: {_rearranged(first, second, cut) or _shifted(first, second, alice.size, bob.size, flags)}"
    )


def _related(rate: float, size: int) -> bool:
    return abs(rate - 0.5) * 2 * math.sqrt(size) > _SURE or (size >= 32 and abs(rate - 0.5) > 0.4)


def _slip(differ: Bits) -> int:
    """Where agreement ends, if it does."""
    step = max(differ.size >> 16, 1)
    errors = differ[: differ.size // step * step].reshape(-1, step).sum(axis=1)
    end = step * int(np.argmax(np.cumsum(_NOISIEST * step - errors)) + 1)
    before, after = differ[:end], differ[end:]
    if after.size < 64 or not _related(before.mean(), end) or before.mean() > 0.2 or after.mean() < 0.4:
        return 0
    return end


def _rearranged(first: Bits, second: Bits, cut: str) -> str | None:
    size = min(first.size, second.size) // 64 * 64
    first, second = first[:size], second[:size]
    for group, unit, cause in (
        (
            8,
            1,
            f"their bit orders differ; for packed bytes or hex, give --bit-order msb --bit-order lsb{cut}",
        ),
        *(
            (group, 8, f"their bytes are swapped in words of {group} bits; save both alike")
            for group in (16, 32, 64)
        ),
        *(
            (group, 1, f"their bits are reversed in words of {group} bits; save both alike")
            for group in (16, 32, 64)
        ),
    ):
        turned = second.reshape(-1, group // unit, unit)[:, ::-1].ravel()
        rate = float(np.mean(first != turned)) if size else 0.5
        if _related(rate, size) and min(rate, 1 - rate) < _NOISIEST:
            return f"{min(rate, 1 - rate):.1%} once rearranged{' and inverted' * (rate > 0.5)}, so {cause}"
    return None


def _shifted(first: Bits, second: Bits, alices: int, bobs: int, flags: tuple[int, int, bool]) -> str:
    size = first.size + second.size
    spectra = [np.fft.rfft(bits - bits.mean(), size) for bits in (first, second)]
    agreement = 4 * np.fft.irfft(spectra[0].conj() * spectra[1], size)
    shifts = (np.arange(size) + first.size) % size - first.size  # of Bob's key
    overlaps = np.minimum(first.size - np.maximum(-shifts, 0), second.size - np.maximum(shifts, 0))
    best = int(np.argmax(np.abs(agreement) / np.sqrt(np.maximum(overlaps, 64))))
    skips, overlap = (max(-int(shifts[best]), 0), max(int(shifts[best]), 0)), int(overlaps[best])
    rate = float(np.mean(first[skips[0] :][:overlap] != second[skips[1] :][:overlap])) if overlap else 0.5
    if not _related(rate, overlap):
        return "no shift, inversion or bit order relates them; check that they are sifted, and from one run"
    late, size = "Bob" if skips[1] else "Alice", min(alices - skips[0], bobs - skips[1])
    return (
        f"{min(rate, 1 - rate):.1%} once {late}'s is shifted by an offset of {max(skips)} bits; "
        f"give --skip {flags[0] + skips[0]} --skip {flags[1] + skips[1]} --bits {size}"
        + " --invert"
        * ((rate > 0.5) != flags[2])
    )
