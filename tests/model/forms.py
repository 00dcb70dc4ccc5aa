"""What a site's messages say about a block, worked out from the wire alone by docs/protocol.md.

A *form* is a parity of the block's bits, as an integer with a bit for each. Eve is granted the
error positions, so a parity of Bob's bits is as good as one of Alice's. Private values that Alice
mixes in get bits above the block's. Only what both sides derive from a seed is taken from the product.
"""

import zlib
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import count

import numpy as np

from keymend.common import _native
from keymend.common.bits import BitString, lanes_of
from keymend.common.block.seeds import derive, sample_mask
from keymend.common.cascade.schedule import Schedule
from keymend.common.ldpc import sketch
from keymend.common.ldpc.code import CodeShape, shared_code
from keymend.common.ldpc.layout import PuncturedLayout, WordLayout, puncturing_order
from keymend.common.ldpc.soft import code as soft_code
from keymend.common.ldpc.soft.layout import SoftLayout
from keymend.common.wire.transcript import Role
from keymend.v1 import peer_pb2 as wire
from tests.common.ldpc.tree.oracle import Frame as TreeFrame
from tests.common.polar import oracle
from tests.recount import pulses_in, sifted_rows

_ABORTS_THAT_DEPEND_ON_THE_KEY = "qber_limit", "reveal_limit", "verification_failed"
_xor = np.bitwise_xor


@dataclass
class Said:
    forms: set = field(default_factory=set)
    other_bits: int = 0  # Alice's tags and counts, which are not linear and are granted their whole length
    coarse_bits: int = 0  # Bob's sizes, verdicts and counts, likewise

    def update(self, other):
        self.forms |= other.forms
        self.other_bits += other.other_bits
        self.coarse_bits += other.coarse_bits


@lru_cache(maxsize=1)
def information(forms, size):
    """The rank of those sums of forms in which the private values cancel."""
    basis = {}
    for form in forms:
        while form and (top := form.bit_length()) in basis:
            form ^= basis[top]
        if form:
            basis[top] = form
    return sum(top <= size for top in basis)


@lru_cache
def units(size):
    return np.array([1 << position for position in range(size)], object)


def unpacked(bits):
    return BitString(bits.data, bits.size).unpack()


class Attempt:
    """Follows the answers of one session. `private` numbers Alice's private values."""

    def __init__(self, method, block, seed, sample_bits, private):
        sampled = sample_mask(seed, block.size, sample_bits).unpack().view(bool)
        self.size, self.sample, self._key = block.size, block[sampled], block[~sampled]
        self._method, self._seed, self._private = method, seed, private
        self._passes, self._first_cuts = [], []
        self._cuts_told = self._sums_told = self._answers = 0

    def told(self, ask, answer):
        """Pairs of forms and the values that the wire gives them."""
        kind = answer.WhichOneof("method")
        return list(getattr(self, f"_{kind}")(getattr(ask, kind, None), getattr(answer, kind)))

    def _plain(self, _, answer):
        yield self._key, unpacked(answer)

    def _winnow(self, ask, answer):
        if self._passes:
            shuffled, size = self._passes[-1]
            odd, kept = unpacked(ask.odd_blocks).view(bool), np.ones(shuffled.size, bool)
            blocks, flags = (each[: odd.size * size].reshape(-1, size) for each in (shuffled, kept))
            checks = [1 << j for j in range(size.bit_length() - 1)]
            sums = [_xor.reduce(blocks[odd][:, np.arange(size) & check > 0], axis=1) for check in checks]
            yield np.array(sums, object).T.ravel(), unpacked(answer.syndromes)
            flags[:, 0] = flags[np.ix_(odd, checks)] = False
            self._key = shuffled[kept]
        shuffled = self._key[_native.permutation(derive(self._seed, 4 + len(self._passes)), self._key.size)]
        self._passes.append((shuffled, answer.block_bits))
        blocks = shuffled[: answer.parities.size * answer.block_bits].reshape(-1, answer.block_bits)
        yield _xor.reduce(blocks, axis=1), unpacked(answer.parities)

    def _cascade(self, ask, answer):
        if not self._passes:
            self._schedule = Schedule(
                self._key.size, self._seed, answer.qber, self._method == "cascade-optimised"
            )
        if ask.questions:
            asked = np.frombuffer(ask.questions[0], np.uint32)
            forms = [self._passes[question >> 24][question & 0xFFFFFF] for question in asked.tolist()]
        else:
            (plan,) = self._schedule.passes(len(self._passes), [self._first_cuts])
            prefixes = _xor.accumulate(self._key[plan.order]).tolist()
            self._passes.append([0, *prefixes] + [0] * (self._key.size - len(prefixes)))
            asked, forms = plan.cuts, [self._passes[-1][cut] for cut in plan.cuts[plan.told].tolist()]
        if len(self._passes) == 1:
            self._first_cuts.append(asked)
        yield forms, unpacked(answer.parities)

    def _polar(self, ask, answer):
        if not self._answers:
            self._lay_out_polar()
        (reveal,) = answer.reveals
        if passed := int.from_bytes(ask.passed, "little"):
            self._start = self._ends[passed - 1]
        if reveal.counts:
            new = oracle.told_mask(np.frombuffer(zlib.decompress(reveal.counts), np.uint8)) & ~self._told
            self._told |= new
            yield self._frame[new], unpacked(reveal.lanes)
        if reveal.ends:
            self._start, self._ends = (
                self._start * (not reveal.afresh),
                np.frombuffer(reveal.ends, "u4").tolist(),
            )
            salt = derive(derive(self._seed, 2), self._answers)
            checks = np.unpackbits(np.frombuffer(reveal.checks, np.uint8), bitorder="little").reshape(-1, 16)
            for start, end, check in zip([self._start, *self._ends], self._ends, checks, strict=False):
                yield (
                    oracle.check(self._frame, start, end, _native.random_words((salt + start) % 2**64, 16)),
                    check,
                )
        self._answers += 1

    def _tree(self, _, answer):
        if not self._answers:
            self._frame = TreeFrame(self._spread_forms(BitString.words), self._seed)
        (reveal,) = answer.reveals
        yield from self._frame.told(reveal)
        self._answers += 1

    def _lay_out_polar(self):
        lanes = self._spread_forms(BitString.words)
        self._frame = oracle.transform(oracle.shuffled(lanes, derive(self._seed, 1), _native.random_words))
        self._told, self._start = np.zeros(self._frame.size, bool), 0

    def _spread_forms(self, spread):
        """Spreading the binary digits of 1, 2, 3... shows where each bit goes."""
        numbers = np.arange(1, self._key.size + 1)
        source = sum(
            lanes_of(spread(BitString.pack(numbers >> digit & 1))).astype(int) << digit
            for digit in range(numbers.size.bit_length())
        )
        return np.append(0, self._key)[source]

    def _soft(self, ask, answer):
        if answer.HasField("soft_code"):
            shape = soft_code.shape_named(answer.soft_code)
            self._code, self._reveals = soft_code.SoftCode(shape), soft_code.Reveals(shape)
            self._frame = self._spread_forms(lambda key: SoftLayout(key.size, 1, shape).spread(key)[0])
        (reveal,), core = answer.reveals, self._code.shape.core
        values = lanes_of(np.frombuffer(reveal.parities, np.uint64))
        if answer.HasField("soft_code"):
            outer = self._parities_of(self._code.outer) ^ self._frame[64 * core :]
            yield np.append(outer, self._parities_of(self._code.precode)), values
        elif values.size:
            yield self._parities_of(self._reveals.next(values.size // 64, ask.degrees[0])), values
        for value in reveal.power_sums:
            terms, self._sums_told = _power_terms(core, self._sums_told), self._sums_told + 1
            yield (
                [_xor.reduce(self._frame[: 64 * core][row]) for row in terms],
                value >> np.arange(len(terms)) & 1,
            )

    def _parities_of(self, rows):
        edges = rows.edges.astype(int)[:, None]
        forms = self._frame[edges - edges % 64 + (edges + np.arange(64)) % 64]
        return _xor.reduceat(forms, np.append(0, rows.ends[:-1])[: rows.ends.size].astype(int)).ravel()

    def _ldpc(self, ask, answer):
        if self._method == "ldpc-soft":
            yield from self._soft(ask, answer)
            return
        assert not answer.HasField("probe"), "the model's blocks are too small for one"
        if answer.HasField("code"):
            self._lay_out(answer.framing.columns, answer.code)
        for reveal in answer.reveals:
            if reveal.parities:
                cuts = self._code.cuts[self._cuts_told :][: len(reveal.parities) // 8]
                values = np.frombuffer(reveal.parities, np.uint64)
                values = values ^ self._code.running_parities(self._public, self._cuts_told, cuts.size)
                self._cuts_told += cuts.size
                yield self._running[cuts - 1].ravel(), lanes_of(values)
            for value in reveal.power_sums:
                terms = _power_terms(self._public.size, self._sums_told)
                value ^= sketch.power_sums(self._public, self._sums_told, 1)[0]
                self._sums_told += 1
                yield [_xor.reduce(self._frame[row]) for row in terms], value >> np.arange(len(terms)) & 1
            if size := reveal.punctured_values.size:
                self._hidden, shown = self._hidden[:-size], self._hidden[-size:]
                yield self._frame[shown], unpacked(reveal.punctured_values)

    def _lay_out(self, columns, named):
        size = self._key.size
        self._code = code = shared_code(
            CodeShape(tuple(zip(named.degrees, named.counts, strict=True)), named.rows)
        )
        if self._method == "ldpc-classic":
            layout = PuncturedLayout(
                size, 1, puncturing_order(code), columns, named.punctured_bits, self._seed
            )
            self._hidden = layout.punctured
        else:
            layout, self._hidden = WordLayout(size, 1, columns, self._seed), []
        (self._public,) = layout.spread(BitString.pack(np.zeros(size, bool)))
        self._frame = self._spread_forms(lambda key: layout.spread(key)[0] ^ self._public)
        self._frame[self._hidden] = [1 << next(self._private) for _ in self._hidden]
        edges = code.edges.astype(int)[:, None]
        self._running = _xor.accumulate(self._frame[edges - edges % 64 + (edges + np.arange(64)) % 64])


@lru_cache
def _power_terms(columns, index):
    """For each bit of a power sum, which positions of the frame feed it."""
    bits = sketch.sum_bits(columns)
    powers = [1]
    while len(powers) < (1 << bits) - 1:
        carry = powers[-1] >> bits - 1
        powers.append(powers[-1] << 1 ^ carry * (1 << bits | sketch.POLYNOMIALS[bits]))
    terms = np.array(powers)[np.arange(64 * columns) * (2 * index + 1) % len(powers)]
    return (terms >> np.arange(bits)[:, None] & 1).astype(bool)


class Reader:
    """Reads a session as one site saw it: what it heard, and what it said in reply."""

    def __init__(self, method, size):
        self._method, self.size = method, size
        self._private = count(self.size)

    def alice(self, session):
        heard, said = session.heard[Role.ALICE], session.said[Role.ALICE]
        turn = 1 + any(wire.AliceMessage.FromString(raw).HasField("sifted") for raw in said)
        undisturbed = (
            session.heard[Role.BOB][:turn] == said[:turn] and heard[1:turn] == session.said[Role.BOB][1:turn]
        )
        bobs_sample = session.said[Role.BOB][turn : turn + 1] if undisturbed else []
        found, attempt, tags, key = Said(), None, 0, None
        for question, raw in zip(heard, said, strict=False):
            reply = wire.AliceMessage.FromString(raw)
            if reply.HasField("accept"):
                accept, attempt = reply.accept, self._attempt(reply)
            if reply.HasField("sifted"):
                # She gives no pulse numbers, so Bob's are her rows.
                bases = wire.BobMessage.FromString(question).bases
                attempt, tested = self._sifted(accept, bases, reply, pulses_in(bases))
                self._check(tested, unpacked(reply.sifted.test_bits), session.blocks[Role.ALICE].data.bits)
                found.forms.update(tested)
            telling = reply.HasField("answer") or reply.abort.reason in _ABORTS_THAT_DEPEND_ON_THE_KEY
            if not telling:
                continue
            forged, question = question not in bobs_sample, wire.BobMessage.FromString(question)
            # Her reply shows the sample's error count, which is news unless the sample was Bob's own.
            found.other_bits += forged * question.sample.size.bit_length()
            if reply.HasField("key_hash"):
                found.other_bits, tags = found.other_bits + 41 + tags, tags + 1
            key = self.key_behind(reply, key or session.blocks[Role.ALICE].data.bits)
            for forms, values in attempt.told(question.ask, reply.answer) if reply.HasField("answer") else ():
                self._check(forms, values, key)
                found.forms.update(forms)
        return found

    def bob(self, session):
        heard, said = session.heard[Role.BOB], session.said[Role.BOB]
        found, attempt, ask = Said(), None, wire.Ask()
        for question, raw in zip(heard, said[1:], strict=False):
            reply = wire.BobMessage.FromString(raw)
            if reply.HasField("abort"):
                found.coarse_bits += reply.abort.reason in _ABORTS_THAT_DEPEND_ON_THE_KEY
                break
            question = wire.AliceMessage.FromString(question)
            if question.HasField("accept"):
                accept, attempt = question.accept, self._attempt(question)
            if question.HasField("sifted"):
                bases = wire.BobMessage.FromString(said[1]).bases
                attempt, tested = self._sifted(accept, bases, question, np.arange(self.size))
                self._check(tested, unpacked(reply.test.bits), session.blocks[Role.BOB].data.bits)
                found.forms.update(tested)
            if reply.HasField("sample"):
                found.forms.update(attempt.sample)
            if not question.HasField("answer"):
                continue
            # Where he looks next betrays his own parity of each block that he was told of.
            if question.answer.WhichOneof("method") in ("cascade", "winnow"):
                found.forms.update(attempt.told(ask, question.answer)[-1][0])
            ask = reply.ask
            found.coarse_bits += 8 * len(ask.ldpc.sizes + ask.ldpc.degrees) + ask.fresh_hash
            if ask.WhichOneof("method") == "polar":
                found.coarse_bits += 10 + 6 + 8 * len(ask.polar.passed)
            if ask.WhichOneof("method") == "tree":
                found.coarse_bits += 10 + 6 + 8 + 8 * len(ask.tree.progress)
            found.coarse_bits += reply.HasField("done") * (1 + attempt.size.bit_length())
            found.coarse_bits += 8 * bool(reply.done.quantised_entropy)
            found.coarse_bits += 16 * bool(reply.done.quantised_snr)
        return found

    def key_behind(self, reply, bits):
        return bits

    def _attempt(self, message):
        return Attempt(
            self._method, units(self.size), message.accept.seed, message.sample_bits, self._private
        )

    def _sifted(self, accept, bases, message, own_rows):
        key, tested = (units(self.size)[own_rows[rows]] for rows in sifted_rows(bases, message.sifted))
        return Attempt(self._method, key, accept.seed, message.sample_bits, self._private), tested

    def _check(self, forms, values, senders_bits):
        """The forms are the right ones if they give the sender's bits the values that were sent."""
        bits = int.from_bytes(np.packbits(senders_bits.unpack(), bitorder="little"), "little")
        for form, value in zip(forms, values.tolist(), strict=True):
            assert form >> self.size or (form & bits).bit_count() % 2 == value, "the model misread the wire"
