"""A fuzz target for every native entry point: arguments that nearly fit, or do not fit at all."""

import random
from contextlib import suppress

import numpy as np

from keymend.common import _native
from keymend.common.ldpc import sketch


class Source:
    """Reads choices from the fuzzer's bytes, and zeros once they run out."""

    def __init__(self, data):
        self._data, self._at = data, 0

    def number(self, size=1):
        self._at += size
        return int.from_bytes(self._data[self._at - size : self._at], "little")

    def array(self, kind, length=None):
        length = self.number() if length is None else length
        size = length * np.dtype(kind).itemsize
        return np.frombuffer(self.number(size).to_bytes(size, "little"), kind).copy()

    def spoil(self, array):
        """Mostly leaves it alone."""
        choice, array = self.number(), np.array(array)
        if choice == 255:
            return array[: self.number()]
        if choice == 254:
            return np.append(array, self.array(array.dtype, 1))
        if choice >= 250 and array.size:
            array[self.number(2) % array.size] = self.array(array.dtype, 1)[0]
        return array

    def size(self, fitting):
        return self.number(2) if self.number() == 255 else fitting


def _randomness(source):
    seed, size = source.number(8), source.number(2) % 5000
    assert np.array_equal(np.sort(_native.permutation(seed, size)), np.arange(size))
    words = _native.random_words(seed, size)
    assert np.array_equal(_native.deinterleave(_native.interleave(words, seed), seed), words)
    count = source.number(2) % 5000
    assert np.unpackbits(_native.choose(seed, size, count)).sum() == count


def _graph(source):
    columns = np.sort(source.array(np.uint8) % 12 + 1).astype(np.uint32)
    count, edges = source.number() % 64 + int(columns.max(initial=1)), int(columns.sum())
    rows = (edges // count + (np.arange(count) < edges % count)).astype(np.uint32)
    graph = _native.build_graph(
        source.spoil(columns),
        source.spoil(rows),
        source.number(),
        ("sockets", "dealt", "growth")[source.number() // 100],
    )
    return columns.size, *graph


def _parities(source):
    columns, edges, row_ends = _graph(source)
    words = _native.random_words(source.number(), source.size(columns))
    cuts = source.spoil(np.append(row_ends, source.array(np.uint8).astype(np.uint32)))
    _native.checks(cuts, source.spoil(_native.running_parities(words, source.spoil(edges), cuts)))


def _decoder(source):
    columns, edges, row_ends = _graph(source)
    known, erased = (
        source.spoil(source.array(np.uint64, columns)) if source.number() > 200 else None for _ in "ke"
    )
    qber = source.array(np.float64, 1)[0] if source.number() == 255 else source.number() / 500
    arguments = source.spoil(edges), source.size(columns), qber, known, erased
    decoders = [_native.Decoder(kernel, *arguments) for kernel in _native.kernels()]
    for _ in range(2):
        planes = source.number() % 7
        weights = (
            source.spoil(_native.random_words(planes, planes * columns)),
            source.array(np.uint8, 1 << planes) / 510,
        )
        for decoder in decoders * (planes > 0):
            decoder.weigh(*weights)
            assert decoder.count_llrs().sum() <= 64 * columns
        syndrome = source.spoil(source.array(np.uint64, row_ends.size))
        job = source.spoil(row_ends), syndrome, source.number() % 32, source.number() % 8
        runs = [decoder.run(*job) for decoder in decoders]
        assert len({(pattern.tobytes(), *counts) for pattern, *counts in runs}) == 1, "the kernels differ"
        row_ends = np.union1d(row_ends, source.array(np.uint16, 8) % edges.size + 1).astype(np.uint32)


def _sketch(source):
    columns = source.number() % 32 + 1
    bits = sketch.sum_bits(columns)
    modulus = source.number(4) if source.number() == 255 else 1 << bits | sketch.POLYNOMIALS[bits]
    words = np.zeros(source.size(columns), np.uint64)
    for position in source.array(np.uint16, source.number() % 70 if words.size else 0).tolist():
        words[position // 64 % words.size] ^= np.uint64(1 << position % 64)
    sums = _native.power_sums(modulus, words, source.size(0), source.number() % 70)
    _native.locate(modulus, source.spoil(np.array(sums, np.uint32)).tolist(), source.size(columns))


def _cascade(source):
    size = source.number(2) % 400
    search = _native.CascadeSearch(source.spoil(source.array(np.uint8, size) & 1), source.number() > 127)
    for _ in range(source.number() % 5):
        order = source.spoil(_native.permutation(source.number(), size)[source.number() % 4 :])
        cuts = source.spoil(np.arange(order.size, 0, -1 - source.number(), np.int64)[::-1].astype(np.uint32))
        parities = source.spoil(source.array(np.uint8, cuts.size) % 3)
        search.add_pass(_native.PassOrder(order, source.size(size)), cuts, parities)
        for _ in range(source.number() % 16):
            search.answer(source.spoil(source.array(np.uint8, search.questions().size) & 1))
    assert search.bits().size <= size + 1


def _polar(source):
    size, salt = source.number() + 1, source.number(8)
    qber = source.array(np.float64, 1)[0] if source.number() == 255 else source.number() / 510
    counts, _ = _native.polar_design(source.size(size), qber, 10 ** -(source.number() % 11))
    if source.number() > 200:
        counts = source.array(np.uint8, counts.size) % 65
    errors = np.bitwise_and.reduce(_native.random_words(salt, 4 * size).reshape(4, size))
    _native.polar_shuffle(errors.tobytes()[: source.size(8 * size - salt % 8)], salt, errors)
    _native.polar_unshuffle(errors, source.number())
    _native.polar_fold(errors)
    before, found = source.spoil(counts * (source.number() > 200)), np.zeros(size, np.uint64)
    told = source.spoil(np.frombuffer(_native.polar_tell(errors, before, source.spoil(counts)), np.uint8))
    _native.polar_learn(found, source.spoil(found), before, counts, told.tobytes())
    start = source.size(source.number() % size * (source.number() > 200))
    ends = source.spoil(np.arange(size, start, -1 - source.number())[::-1].astype(np.uint32))
    job = (
        source.spoil(counts),
        start,
        source.spoil(ends),
        source.spoil(_native.polar_checks(errors, start, ends, salt)),
    )
    copies = {kernel: found.copy() for kernel in _native.kernels()}
    runs = {
        (_native.polar_decode(kernel, copy, *job, salt), copy.tobytes()) for kernel, copy in copies.items()
    }
    assert len(runs) == 1, "the kernels differ"


def _tree(source):
    qbers = (
        source.array(np.float64, 1)[0] if source.number() == 255 else source.number() / 510 for _ in "01"
    )
    priors, roundings, _ = _native.tree_evolve(*qbers)
    if source.number() > 200:
        priors, roundings = (source.array(np.uint8, source.size(size)).tobytes() for size in (2, 256))
    words, start, leaves = 256 * (1 + source.number() % 3), 0, []
    while start < words:
        size = words // 256 << min(
            source.number() % 8,
            ((start // (words // 256) | 128) & -(start // (words // 256) | 128)).bit_length() - 1,
        )
        core = (0, size, size, (size + 1) // 2)[source.number() % 4]
        rows = size - core + source.number() % 5 * bool(core)
        ends = np.cumsum(source.array(np.uint8, rows) % 7 + 1, dtype=np.uint32)
        edges = (_native.random_words(start, int(ends.max(initial=0))) % (64 * size)).astype(np.uint32)
        syndrome = _native.random_words(start, rows) * (source.number() > 200)
        arrays = (
            map(source.spoil, (edges, ends, syndrome)) if source.number() > 240 else (edges, ends, syndrome)
        )
        leaves.append((source.size(size), source.size(core), *arrays, 0))
        start += size
    bits, first, runs = _native.random_words(1, source.size(words)), source.size(0), set()
    llrs = source.array(np.int8, 64).repeat(leaves[0][0])
    for kernel in _native.kernels():
        errors, alone = np.zeros(words, np.uint64), np.zeros(leaves[0][0], np.uint64)
        progress = _native.tree_decode(kernel, errors, bits, priors, roundings, first, leaves, 1)
        runs.add(
            (
                progress,
                _native.tree_decode_leaf(kernel, leaves[0], llrs, alone),
                errors.tobytes(),
                alone.tobytes(),
            )
        )
    # Only priors and roundings that are out of range may be read differently.
    assert len(runs) == 1 or max(priors) > 127 or max(roundings) > 4, "the kernels differ"


def _masks(source):
    mask = np.packbits(source.array(np.uint8, source.number(2) % 3000) < source.number()).tobytes()
    coded = _native.shrink_mask(mask)
    assert _native.flip_marked(mask, coded) == _native.xor(mask, mask) == bytes(len(mask))
    _native.flip_marked(
        mask[: source.size(len(mask))], source.spoil(np.frombuffer(coded, np.uint8)).tobytes()
    )


def _toeplitz(source):
    size, chance = source.number(3) % (1 << 18) + 1, random.Random(source.number())
    length = source.size(source.number(3) % (size + 1))
    end = source.size(length - source.number() % (length + 1))
    start = source.size(min(source.number(), end // 64) * 64)
    bits, seed = (chance.randbytes(source.size((size + spare) // 8)) for spare in (7, 6))
    hashes = {
        _native.toeplitz_hash(kernel, wide, bits, size, seed, length, start, end)
        for kernel in _native.kernels()
        for wide in (False, True)
    }
    assert len(hashes) == 1, "the kernels differ"


def _batch(source):
    bits, count = source.number() + 1, source.number() % 80
    row_ends = np.cumsum(source.array(np.uint8, source.number() % 40) % 9).astype(np.uint32)
    columns = (source.array(np.uint8, int(row_ends.max(initial=0))).astype(np.uint32)) % bits
    decoder = _native.BatchDecoder(
        _native.kernels()[0], source.spoil(columns), source.spoil(row_ends), source.size(bits)
    )
    frames = np.random.default_rng(source.number()).integers(0, 2, count * bits, np.uint8)
    syndromes = source.spoil(decoder.syndromes(source.spoil(frames)))
    decoder.decode(
        source.spoil(frames[::-1]), syndromes, source.spoil(np.full(bits, 0.1)), source.number() % 9
    )
    sizes = source.spoil(source.array(np.int16, bits))
    decoder.decode_soft(
        _native.kernels()[0], source.spoil(frames[::-1]), syndromes, sizes, source.number() % 9
    )


def _soft_decoder(source):
    core, outer = source.number() % 20 + 1, source.number() % 30

    def rows(count):
        degrees = (source.array(np.uint8, count) % min(core, 6) + 1).astype(np.uint32)
        columns = np.bincount(np.arange(degrees.sum(dtype=int)) % core, minlength=core).astype(np.uint32)
        edges = _native.random_rows(source.spoil(degrees), source.spoil(columns), source.number())
        return map(
            source.spoil, (edges, np.cumsum(degrees, dtype=np.uint32), _native.random_words(core, count))
        )

    sizes = (
        _native.random_words(outer, 16 * (core + outer)).view(np.int16) >> source.number() % 8
        & 0x7FFF >> source.number() % 8
    )
    arguments = *rows(outer + source.number() % 9), source.size(core), source.spoil(sizes)
    decoders = [_native.SoftDecoder(kernel, *arguments) for kernel in _native.kernels()]
    for _ in range(2):
        job, more = (
            (source.number() % 20, source.number() % 12, source.number() / 999),
            [*rows(source.number() % 5)],
        )
        runs = [decoder.run(*job) for decoder in decoders]
        assert len({(pattern.tobytes(), *figures) for pattern, *figures in runs}) == 1, "the kernels differ"
        for decoder in decoders:
            decoder.reveal(*more)


def _mapping(source):
    groups = source.number() % 40
    standard = source.spoil(_native.standardise(source.spoil(source.array(np.int16, 8 * groups))))
    _native.survey(standard)
    _native.find_repeats(standard, 1 << source.number() % 8, source.number() % 40, source.number() % 4)
    gaussian = _native.gaussianise(
        standard, source.spoil(source.array(np.uint8, _native.entropy_bytes(groups))).tobytes()
    )
    assert np.abs(gaussian).max() < 9
    _native.hear_signs(
        source.spoil(_native.tell_signs(gaussian, source.spoil(source.array(np.uint8, groups)))), standard
    )


def _fixed_columns(source):
    data = source.array(np.uint8, source.number(2) % 1400).tobytes()
    _native.fixed_columns(data, source.size(8 * len(data)), source.number() / 255, 40)


def _selection(source):
    bits, portable = source.array(np.uint8), bool(source.number() % 2)
    mask = source.array(np.uint8, bits.size)
    dense, count = _native.gather_marked(source.spoil(bits).tobytes(), mask.tobytes(), portable)
    assert count == _native.count_marked(mask)
    _native.scatter_marked(source.spoil(np.frombuffer(dense, np.uint8)).tobytes(), mask.tobytes(), portable)


def _pulses(source):
    lists = []
    for _ in range(2):
        numbers = source.spoil(np.cumsum(source.array(np.uint8) >> source.number() % 9, dtype=np.int64))
        numbers = numbers + np.arange(numbers.size)
        coded = np.frombuffer(_native.code_pulses(numbers), np.uint8)
        lists += source.spoil(coded).tobytes(), source.size(numbers.size)
    with suppress(ValueError):
        _native.first_pulses(*lists[:2], source.number())
        _native.pulse_span(*lists[:2])
        _native.last_pulse(*lists[:2])
    _native.common_pulses(*lists)


def _checks(source):
    data = source.array(np.uint8).tobytes() * (1 + source.number() % 40) + source.array(np.uint8).tobytes()
    size, share = source.size(max(8 * len(data) - source.number() % 8, 0)), source.number() / 250
    marks, positions = _native.find_landmarks(data, size, source.number() % 26)
    assert positions.max(initial=0) + 66 <= max(size, 66)
    rules, _ = _native.suspect_rules(data, size, source.spoil(marks), source.spoil(positions), 4)
    taps = source.array(np.uint16, source.number() % 4).tolist()
    _native.imbalances(data, size, [(rule, share, bool(source.number() % 2)) for rule in (*rules, taps)])
    _native.count_pairs(data, size, taps)
    pulses = np.frombuffer(_native.code_pulses(np.arange(size) * (1 + source.number())), np.uint8)
    _native.loops_by_pulse(data, size, source.spoil(pulses).tobytes(), share)


_ENTRY_POINTS = (
    _randomness,
    _parities,
    _decoder,
    _sketch,
    _cascade,
    _polar,
    _tree,
    _masks,
    _selection,
    _pulses,
    _toeplitz,
    _batch,
    _soft_decoder,
    _mapping,
    _fixed_columns,
    _checks,
)


def native(data):
    source = Source(data)
    with suppress(ValueError):
        _ENTRY_POINTS[source.number() % len(_ENTRY_POINTS)](source)


SEEDS = {native: lambda: [bytes([seed]) + random.Random(seed).randbytes(1500) for seed in range(120)]}
