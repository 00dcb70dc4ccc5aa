"""The blocks of one stream that await their results. It does no I/O, and takes no locks."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from itertools import zip_longest
from numbers import Integral
from typing import Any, Generic, NoReturn, TypeVar, cast

from keymend.client.messages import KeymendError, request_parts, result_of, secret_of
from keymend.common import _native
from keymend.common.protocol.block import Block
from keymend.common.protocol.wire import sized_field
from keymend.inputs.arguments import BlockId, Submitted, block_for, options_of, terms_of, whole_number
from keymend.results import Result, Secret
from keymend.v1 import node_pb2 as api

Item = tuple[BlockId, Submitted] | tuple[BlockId, Submitted, int] | tuple[BlockId, Submitted, int | None, Any]
Ending = TypeVar("Ending", Result, Secret)

_TERMS = "entropy_bits", "epsilon_pa", "leak_budget", "protocol", "refill", "deliver"
# Each block in flight gets its rate from those that ended before it began, so more of them leak more
# on a link that drifts. Small blocks need company to be fast, and little drifts while they arrive.
_FEWEST_BLOCKS, _MOST_BLOCKS, _BITS = 8, 128, 1 << 21
_BATCH_BYTES, _BYTES_BESIDE_A_KEY = 1 << 20, 256


class Window(Generic[Ending]):
    def __init__(self, given: Mapping[str, Any], in_flight: int | None) -> None:
        # The default method depends on the block.
        self._options = vars(options_of(given)) | {"method": given["method"]}
        self._terms = {name: given[name] for name in _TERMS if name in given}
        if self._terms:
            terms_of(given)
        if in_flight is not None and whole_number(in_flight, "in_flight") < 1:
            raise ValueError(f"in_flight is at least 1, not {in_flight}")
        self.ended = False  # the source has no more
        self._in_flight = in_flight
        self._unsent: deque[Block] = deque()
        self._unanswered: deque[tuple[Item, Block]] = deque()
        self._results: deque[Any] = deque()
        self._given_up: list[Item] | None = None
        self._bits = 0
        self._judged = False  # a stream has one source, so its first block speaks for the rest
        self._source_error: BaseException | None = None

    @property
    def has_room(self) -> bool:
        count = len(self._unanswered)
        if self._in_flight is not None:
            return count < self._in_flight
        return count < _FEWEST_BLOCKS or (count < _MOST_BLOCKS and self._bits < _BITS)

    @property
    def has_unsent(self) -> bool:
        return bool(self._unsent)

    @property
    def has_result(self) -> bool:
        return bool(self._results)

    def block_for(self, item: Item) -> Block:
        if not isinstance(item, tuple | list) or len(item) not in (2, 3, 4) or not _is_id_and_key(*item[:2]):
            raise ValueError("a block is (block_id, key), then optionally key_bits and classes")
        try:
            given = dict(zip_longest(("block_id", "key", "key_bits", "classes"), item))
            block = block_for(given | self._options | self._terms, bool(self._terms), warn=not self._judged)
        except ValueError as error:
            raise ValueError(f"block {str(item[0])[:128]!r}: {error}") from None
        self._judged = True
        return block

    def add(self, item: Item, block: Block) -> None:
        self._unsent.append(block)
        self._unanswered.append((item, block))
        self._bits += block.bits.size
        if self._given_up is not None:
            self._given_up.append(item)

    def end(self, error: BaseException | None = None) -> None:
        self.ended, self._source_error = True, error

    def next_batch(self) -> bytes:
        """A serialised ReconcileManyRequest or DistilManyRequest, whose blocks have the same number."""
        parts: list[bytes] = []
        size = 0
        while self._unsent:
            block = self._unsent[0]
            size += (5 * len(block.bits.data) if block.classes else block.held_bytes) + _BYTES_BESIDE_A_KEY
            if parts and size > _BATCH_BYTES:
                break
            self._unsent.popleft()
            parts += sized_field(api.ReconcileManyRequest.BLOCKS_FIELD_NUMBER, request_parts(block))
        return b"".join(
            [*parts, api.ReconcileManyRequest(changes_suffice=not self._terms).SerializeToString()]
        )

    def receive(self, response: api.ReconcileManyResponse | api.DistilManyResponse) -> None:
        self._results.extend(response.results)

    def next_result(self) -> Ending:
        result = self._results.popleft()
        if result.HasField("error"):
            raise KeymendError(result.error.reason, result.error.detail)
        submitted = self._unanswered[0][1].bits
        answer: Any
        if self._terms:
            answer = secret_of(result.response)
        elif result.HasField("changes"):
            corrections = result.changes.corrections
            key = _native.flip_marked(submitted.data, corrections) if corrections else submitted.data
            answer = result_of(result.changes, key)
        else:
            answer = result_of(result.response, result.response.key)
        self._unanswered.popleft()
        self._bits -= submitted.size
        return cast("Ending", answer)

    def give_up(self) -> list[Item]:
        """The blocks without a result. One that the source was waiting for joins the list when it comes."""
        if self._given_up is None:
            self._given_up = [item for item, _ in self._unanswered]
        return self._given_up

    def finish(self, stop: type[Exception]) -> NoReturn:
        """For a call that the daemon ended without an error."""
        if self._unanswered or not self.ended:
            raise KeymendError("daemon_unreachable", "the daemon ended the call early")
        raise self._source_error or stop()


def _is_id_and_key(first: object, second: object) -> bool:
    """A bare list of bits also starts with an integer."""
    return isinstance(first, str) or (isinstance(first, Integral) and not isinstance(second, Integral))
