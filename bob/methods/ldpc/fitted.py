"""A code fitted to the block, after a probe if need be, whose checks are split on request."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from keymend.bob.methods.ldpc.base import SyndromeDecoder
from keymend.bob.methods.ldpc.frame import FittedFrame, Probe, Setup
from keymend.bob.methods.ldpc.groups import Groups
from keymend.bob.methods.ldpc.sizing import Sizing
from keymend.bob.workers import Workers
from keymend.common.bits import BitString, Words
from keymend.common.errors import expect
from keymend.common.ldpc import policy, probe
from keymend.common.ldpc.code import LANES
from keymend.common.ldpc.layout import WordLayout
from keymend.common.protocol.attempt import Attempt
from keymend.common.protocol.wire import read_words
from keymend.v1 import peer_pb2 as wire

# After a probe Alice aims low on purpose, and the decoder does best with the likeliest QBER.
_LIKELIEST_AFTER_PROBE = 1.1
_CHEAP_BITS, _COLD_PATIENCE = 1 << 15, 4  # a short cold frame can spare iterations better than key
_FEW_FRAMES = 2  # among which each is likely to be the wrong one


class Ldpc(SyndromeDecoder[FittedFrame]):
    policy = policy.LEAN
    _probe: Probe | None = None
    _probes = 0

    def __init__(self, attempt: Attempt, workers: Workers) -> None:
        super().__init__(attempt, workers)
        self._groups = Groups(attempt, workers.may_see_key)

    def learn(self, errors: BitString, done: wire.Done) -> None:
        done.entropy_grade = self._groups.learn(errors)

    def try_again(self) -> wire.Ask:
        """Some frame settled on a wrong word, and nothing says which."""
        suspect = len(self._frames) <= _FEW_FRAMES
        return self._ask(
            [self._sizing.for_sums(frame, suspect) or self._size_for(frame) for frame in self._frames]
        )

    @cached_property
    def _sizing(self) -> Sizing:
        return Sizing(
            self.policy,
            self.attempt.account.limits,
            self._framing.frames,
            self._frame_bits,
            bool(self._probe),
        )

    @cached_property
    def _layout(self) -> WordLayout:
        return WordLayout(
            self.attempt.key.size, self._framing.frames, self._framing.columns, self.attempt.seed
        )

    @cached_property
    def _words(self) -> Words:
        return self._layout.spread(self.attempt.key)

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
        self.attempt.account.charge(leaked=LANES * parities.size)
        if self._probe:
            degrees[:0] = np.diff(self._probe.checks.row_ends, prepend=0).tolist()
        checks = probe.probe_checks(self.attempt.seed, degrees, self._layout.key_columns)
        self._probe = Probe(
            checks, np.append(earlier, parities ^ checks.syndrome(self._words[0])[earlier.size :])
        )
        estimate = probe.Estimate.from_checks(checks.row_ends, self._probe.differences, wary=True)
        size = self._sizing.for_probe(estimate, self.attempt.reveals_left)
        return wire.Ask(ldpc=wire.LdpcAsk(sizes=bytes([size]) * self._framing.frames))

    def _make_frames(self, setup: Setup, qber: float, punctured: int) -> list[FittedFrame]:
        expect(punctured == 0, "this method punctures nothing")
        setup = replace(setup, patience=self.policy.suited_to(qber, self._frame_bits).patience)
        if self._probe:
            qber = min(qber * _LIKELIEST_AFTER_PROBE, 0.5)
            if self._frame_bits <= _CHEAP_BITS:
                setup = replace(setup, patience=_COLD_PATIENCE * setup.patience)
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
        return self._sizing.for_frame(frame, self.attempt.reveals_left)


class LdpcFast(Ldpc):
    policy = policy.FAST
