"""A code fitted to the block, after a probe if need be, whose checks are split on request."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from keymend.bob.methods.ldpc.base import SyndromeDecoder
from keymend.bob.methods.ldpc.frame import FittedFrame, Probe, Setup
from keymend.bob.methods.ldpc.groups import Groups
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

_SURE = 5  # standard deviations before Bob gives up on a block
_DEPENDENCE = 1.1  # checks share their high-degree columns, which the estimate ignores


class Ldpc(SyndromeDecoder[FittedFrame]):
    policy = rate.LEAN
    _probe: Probe | None = None
    _probes = 0

    def __init__(self, attempt: Attempt, workers: Workers) -> None:
        super().__init__(attempt, workers)
        self.patience = self.policy.patience
        self._groups = Groups(attempt, workers.may_see_key)

    def learn(self, errors: BitString, done: wire.Done) -> None:
        done.quantised_entropy = self._groups.learn(errors)

    def try_again(self) -> wire.Ask:
        """Some frame settled on a wrong word, and nothing says which."""
        suspect = len(self._frames) == 1
        return self._ask([_size_for_sums(frame, suspect) or self._size_for(frame) for frame in self._frames])

    @cached_property
    def _layout(self) -> WordLayout:
        return WordLayout(self.key.size, self._framing.frames, self._framing.columns, self.seed)

    @cached_property
    def _words(self) -> Words:
        return self._layout.spread(self.key)

    def _receive_early(self, told: wire.LdpcAnswer) -> wire.Ask | BitString:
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
            qber = min(qber * rate.WRONG_PRIOR, 0.5)  # she aimed low on purpose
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
        """Those of the groups, for each frame; None if there is one group."""
        by_value, labels = self._groups.by_value, [*map(self._layout.spread, self._groups.planes[1:])]
        if labels:
            return np.stack([self._words if by_value else np.zeros_like(self._words), *labels], axis=1)
        # A view will do, and a long key is not copied.
        return self._words[:, None] if by_value else None

    def _gather(self, patterns: list[Words]) -> BitString:
        return self._layout.gather(patterns)

    def _size_for(self, frame: FittedFrame) -> int:
        assert frame.last_run is not None
        nearly = frame.last_run.converged or frame.last_run.in_trapping_set
        if (nearly or not frame.can_split) and (size := _size_for_sums(frame, suspect=True)):
            return size
        row_ends, syndrome = frame.checks()
        policy, qber, bits = self.policy, max(frame.qber, rate.LOWEST_QBER), self._frame_bits
        estimate, share = self._estimate(row_ends, syndrome), frame.rates.entropy_share(qber)
        # Dense checks are unsatisfied half the time at any high QBER, so only the lower bound means much.
        low, high = estimate.at(policy.estimate_aim), estimate.at(-policy.estimate_aim)
        lag = policy.lag(qber, bits, row_ends, frame.last_run.unsatisfied_on_input, share)
        scatter, spread = policy.fit.scatter(qber, bits), rate.spread(qber, bits)
        least = min(policy.step * scatter, rate.COLD_STEP if self._probe else 1)
        blind = least * (1 + rate.STEP_GROWTH * (frame.stalls - 1))
        leap = rate.LEAP * policy.need(low, bits, share) / frame.rows - 1
        # A slow start looks like a large shortfall, which a forecast makes unlikely.
        likely = 1 if self._probe else spread * frame.stalls
        step = max(min(policy.fit.shortfall(lag), likely), leap, blind)
        if self.attempt.reveals_left == 1:
            step += step + rate.SAFE_AIM * spread
        if not low / rate.WRONG_PRIOR < frame.qber < rate.WRONG_PRIOR * high:
            frame.qber = min(estimate.at(0), rate.WRONG_PRIOR * low)
            frame.restart()
        return sizes.for_rows(step * frame.rows)

    def _estimate(
        self, row_ends: Indices, differences: Words, usual: float = math.inf
    ) -> probe.QberLikelihood:
        estimate = probe.QberLikelihood.from_checks(row_ends, differences, usual)
        self.account.limits.check_qber(estimate.at(-_SURE) / _DEPENDENCE, "the parities show a QBER above")
        return estimate


def _size_for_sums(frame: FittedFrame, suspect: bool) -> int:
    return frame.sums.size_for_more(round(rate.SUMS_A_CUBE_ROOT * math.cbrt(frame.rows)) * suspect)


class LdpcFast(Ldpc):
    policy = rate.FAST
