"""Runs Bob's side of `ldpc` and `ldpc-fast`, in which Alice fits a code to the block.

If she is unsure of the QBER, she first sends a *probe* of short parities, from which Bob estimates it. Where
a frame stalls, he asks her to *split* checks, which she does by telling the parity of half of each.
docs/rate-control.md explains how he chooses how many.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from keymend.bob.methods.ldpc.base import SyndromeDecoder
from keymend.bob.methods.ldpc.frame import FittedFrame, Probe, Setup
from keymend.bob.methods.ldpc.groups import Groups
from keymend.bob.methods.ldpc.tree import Tree
from keymend.bob.workers import Workers
from keymend.common.bits import BitString, Indices, Words
from keymend.common.entropy import binary_entropy
from keymend.common.errors import expect
from keymend.common.ldpc import probe, rate, sizes
from keymend.common.ldpc.code import LANES
from keymend.common.ldpc.layout import WordLayout
from keymend.common.session.attempt import Attempt
from keymend.common.wire.fields import read_words
from keymend.v1 import peer_pb2 as wire

_SURE = 5  # Bob gives up on a block only if its QBER is over the limit by so many standard deviations.
# The estimate takes the checks to be independent, but they share their high-degree columns. So it is divided
# by this factor before it is compared with the limit.
_DEPENDENCE = 1.1


class Ldpc(SyndromeDecoder[FittedFrame]):
    """Answers Alice's probes, decodes her code, and works out how much more each stalled frame needs."""

    policy = rate.LEAN
    _probe: Probe | None = None
    _probes = 0
    _tree: Tree | None = None

    def __init__(self, attempt: Attempt, workers: Workers) -> None:
        super().__init__(attempt, workers)
        self.patience = self.policy.patience
        self._groups = Groups(attempt, by_value=not workers.on_a_cluster)

    def receive(self, answer: wire.Answer) -> wire.Ask | BitString:
        """Hands the block to the tree if Alice's first answer has one."""
        if answer.HasField("tree") and not (self._tree or self._framing.frames):
            self._tree = Tree(self.attempt, self.workers, self._groups.rates.by_value)
        return self._tree.receive(answer) if self._tree else super().receive(answer)

    def learn(self, errors: BitString, done: wire.Done) -> None:
        done.quantised_entropy = self._groups.learn(errors)

    def try_again(self) -> wire.Ask:
        """Asks for more of every frame, since one has decoded to wrong bits and nothing says which."""
        if self._tree:
            return self._tree.try_again()
        suspect = len(self._frames) == 1
        return self._ask([_size_for_sums(frame, suspect) or self._size_for(frame) for frame in self._frames])

    @cached_property
    def _layout(self) -> WordLayout:
        return WordLayout(self.key.size, self._framing.frames, self._framing.columns, self.seed)

    @cached_property
    def _words(self) -> Words:
        return self._layout.spread(self.key)

    def _receive_early(self, told: wire.LdpcAnswer) -> wire.Ask | BitString:
        """Takes in a probe, if that is what Alice has sent, and replies with an estimate of the QBER.

        The estimate is given as the number of rows that a frame would need at the Shannon limit.
        """
        if not told.HasField("probe"):
            return self._receive_reveals(told)
        self._probes += 1
        expect(self._probes <= probe.MAX_PROBES, "no probe is due")
        expect(not told.reveals and not told.HasField("code"), "a probe comes alone")
        degrees, parities = list(told.probe.row_degrees), read_words(told.probe.parities, "the probe")
        earlier = self._probe.differences if self._probe else parities[:0]
        expect(
            0 < len(degrees) == parities.size <= probe.MAX_ROWS - earlier.size,
            "the probe has a word for each of its rows",
        )
        expect(1 <= min(degrees) <= max(degrees) <= probe.MAX_DEGREE, "a probe row's degree is out of range")
        self.account.charge(leaked=LANES * parities.size)
        if self._probe:
            degrees[:0] = np.diff(self._probe.checks.row_ends, prepend=0).tolist()
        checks = probe.probe_checks(self.seed, degrees, self._layout.key_columns)
        self._probe = Probe(
            checks, np.append(earlier, parities ^ checks.syndrome(self._words[0])[earlier.size :])
        )
        aim = rate.aim(self.policy.estimate_aim, self.attempt.reveals_left)
        estimate = self._estimate(checks.row_ends, self._probe.differences, rate.USUAL_QBER)
        size = sizes.for_rows(binary_entropy(estimate.at(aim)) * (self._frame_bits // LANES))
        return wire.Ask(ldpc=wire.LdpcAsk(sizes=bytes([size]) * self._framing.frames))

    def _make_frames(self, setup: Setup, qber: float, punctured: int) -> list[FittedFrame]:
        expect(punctured == 0, "this method punctures nothing")
        if self.policy.family(qber, self._frame_bits) != self.policy.families[0]:
            setup = replace(setup, patience=rate.LONG_PATIENCE)
        if self._probe:
            qber = min(qber * rate.WRONG_PRIOR, 0.5)  # After a probe, Alice's QBER is low on purpose.
            setup = replace(
                setup, patience=setup.patience * max(rate.COLD_PATIENCE_BITS // self._frame_bits, 1)
            )
        rates, planes = self._groups.rates, self._planes()
        return [
            FittedFrame(
                setup,
                words,
                qber,
                rates,
                None if planes is None else planes[index],
                self._layout.known(index),
                None if index else self._probe,
            )
            for index, words in enumerate(self._words)
        ]

    def _planes(self) -> Words | None:
        """Returns each frame's planes, which say what group each bit is in, or None if there is one group.

        Plane k holds bit k of the number of each key bit's group.
        """
        by_value, labels = self._groups.by_value, [*map(self._layout.spread, self._groups.planes[1:])]
        if labels:
            return np.stack([self._words if by_value else np.zeros_like(self._words), *labels], axis=1)
        # The only plane is Bob's own bits. A view of them will do, which spares copying a long key.
        return self._words[:, None] if by_value else None

    def _gather(self, patterns: list[Words]) -> BitString:
        return self._layout.gather(patterns)

    def _size_for(self, frame: FittedFrame) -> int:
        """Returns the byte that asks for more of a stalled frame.

        It asks for power sums if only a few bits seem wrong, or if no check can be split. Otherwise it asks
        for rows, by the largest of three steps: the shortfall that the decoder's progress suggests, a leap to
        nearly what the syndrome's QBER needs, and a least step that grows with each stall. It also restarts a
        decoder whose QBER the syndrome contradicts.
        """
        assert frame.last_run is not None
        nearly = frame.last_run.converged or frame.last_run.in_trapping_set
        if (nearly or not frame.can_split) and (size := _size_for_sums(frame, suspect=True)):
            return size
        row_ends, syndrome = frame.checks()
        policy, qber, bits = self.policy, max(frame.qber, rate.LOWEST_QBER), self._frame_bits
        estimate, share = self._estimate(row_ends, syndrome), frame.rates.entropy_share(qber)
        # Checks that cover many bits are unsatisfied half the time at any high QBER, so only the estimate's
        # lower bound means much.
        low, high = estimate.at(policy.estimate_aim), estimate.at(-policy.estimate_aim)
        lag = policy.lag(qber, bits, row_ends, frame.last_run.unsatisfied_on_input, share)
        scatter, spread = policy.fit.scatter(qber, bits), rate.spread(qber, bits)
        least = min(policy.step * scatter, rate.COLD_STEP if self._probe else 1)
        blind = least * (1 + rate.STEP_GROWTH * (frame.stalls - 1))
        leap = rate.LEAP * policy.need(low, bits, share) / frame.rows - 1
        # A decoder that starts slowly looks as if it were far short of rows. That is unlikely if the rows
        # came from a forecast, so the step is then limited.
        likely = 1 if self._probe else spread * frame.stalls
        step = max(min(policy.fit.shortfall(lag), likely), leap, blind)
        if self.attempt.reveals_left == 1:
            step += step + rate.SAFE_AIM * spread + rate.SPLIT_LOSS * frame.split_share
        if not low / rate.WRONG_PRIOR < frame.qber < rate.WRONG_PRIOR * high:
            frame.qber = min(estimate.at(0), rate.WRONG_PRIOR * low)
            frame.restart()
        return sizes.for_rows(step * frame.rows)

    def _estimate(
        self, row_ends: Indices, differences: Words, usual: float = math.inf
    ) -> probe.QberLikelihood:
        """Returns the likelihood of each QBER, given which checks differ between the sites.

        It fails the block if the QBER is surely over the limit. QBERs far above `usual` count as rare.
        """
        estimate = probe.QberLikelihood.from_checks(row_ends, differences, usual)
        self.account.limits.check_qber(estimate.at(-_SURE) / _DEPENDENCE, "the parities show a QBER above")
        return estimate


def _size_for_sums(frame: FittedFrame, suspect: bool) -> int:
    """Returns the byte that asks for more power sums of a frame, or an ACK if it has had them all.

    A `suspect` frame starts with enough sums to mend several bits. Any other starts with one, to test it.
    """
    return frame.sums.size_for_more(round(rate.SUMS_A_CUBE_ROOT * math.cbrt(frame.rows)) * suspect)


class LdpcFast(Ldpc):
    """Runs `ldpc-fast`, whose codes leak more but decode in fewer iterations."""

    policy = rate.FAST
