"""The blocks of one stream that await their results. It does no I/O, and takes no locks."""

from __future__ import annotations

from collections import deque
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import zip_longest
from numbers import Integral
from typing import Any, Generic, NoReturn, TypeVar, cast

from keymend.client.bound import ShortItem, bound_for, size_of
from keymend.client.messages import KeymendError, request_parts, result_of, secret_of
from keymend.common import _native
from keymend.common.amplify.length import Terms
from keymend.common.block.block import Block
from keymend.common.wire.fields import sized_field
from keymend.inputs.arguments import BlockId, Submitted, block_for, options_of, terms_of, whole_number
from keymend.results import Result, Secret
from keymend.v1 import node_pb2 as api

Item = (
    tuple[BlockId, Submitted]
    | tuple[BlockId, Submitted, int]
    | tuple[BlockId, Submitted, int | None, Any]
    | tuple[BlockId, Submitted, int | None, Any, float | None]
)
Ending = TypeVar("Ending", Result, Secret)

_PARTS = "block_id", "key", "key_bits", "classes"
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
        self._lazy = not isinstance(given["blocks"], Collection)
        listed = given["blocks"] if self._terms and not self._lazy else ()
        lengths = [_length_behind(item) for item in listed if not _own(item)]
        if self._terms:
            # The stream needs no entropy_bits if each block brings its own.
            terms_of(given if lengths else {**given, "entropy_bits": given["entropy_bits"] or 0})
        # Under a protocol, entropy_bits is a threshold, which is the same for any length.
        self._bound = None if given.get("protocol") else given.get("entropy_bits")
        self._longest = max(lengths, default=0)  # the length that the bound is for
        self._bound_was_sent = False
        if in_flight is not None and whole_number(in_flight, "in_flight") < 1:
            raise ValueError(f"in_flight is at least 1, not {in_flight}")
        self.ended = False  # the source has no more
        self._in_flight = in_flight
        self._unsent: deque[tuple[Item, Block]] = deque()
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

    @property
    def should_look_ahead(self) -> bool:
        """Whether the source may yet show a longer block, before the first goes out with the bound."""
        sharing = self._lazy and self._longest and not self._bound_was_sent
        return bool(sharing) and self.has_room and not self.ended

    def block_for(self, item: Item) -> Block:
        lengths = (2, 3, 4, 5) if self._terms else (2, 3, 4)
        if not isinstance(item, tuple | list) or len(item) not in lengths or not _is_id_and_key(*item[:2]):
            own = ", and its own entropy_bits" * bool(self._terms)
            raise ValueError(f"a block is (block_id, key), then optionally key_bits and classes{own}")
        # A block's share of the stream's bound is filled in as it is sent, when most is known of the rest.
        terms = self._terms | ({"entropy_bits": 0} if self._shares_bound(item) else _own(item))
        with _naming(item):
            given = dict(zip_longest(_PARTS, item[: len(_PARTS)]))
            block = block_for(given | self._options | terms, bool(terms), warn=not self._judged)
        self._judged = True
        return block

    def add(self, item: Item, block: Block) -> None:
        if self._shares_bound(item):
            with _naming(item):
                self._note_length(item, block)
        self._unsent.append((item, block))
        self._unanswered.append((item, block))
        self._bits += block.bits.size
        if self._given_up is not None:
            self._given_up.append(self._for_retry(item, block))

    def end(self, error: BaseException | None = None) -> None:
        self.ended, self._source_error = True, error

    def next_batch(self) -> bytes:
        """A serialised ReconcileManyRequest or DistilManyRequest, whose blocks have the same number."""
        parts: list[bytes] = []
        size = 0
        while self._unsent:
            item, block = self._unsent[0]
            size += (5 * len(block.bits.data) if block.classes else block.held_bytes) + _BYTES_BESIDE_A_KEY
            if parts and size > _BATCH_BYTES:
                break
            self._unsent.popleft()
            if self._shares_bound(item):
                block = self._with_bound(block)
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
            self._given_up = [self._for_retry(*each) for each in self._unanswered]
        return self._given_up

    def finish(self, stop: type[Exception]) -> NoReturn:
        """For a call that the daemon ended without an error."""
        if self._unanswered or not self.ended:
            raise KeymendError("daemon_unreachable", "the daemon ended the call early")
        raise self._source_error or stop()

    def _shares_bound(self, item: Item) -> bool:
        return self._bound is not None and not _own(item)

    def _note_length(self, item: Item, block: Block) -> None:
        longest = max(self._longest, block.bits.size, getattr(item, "longest", 0))
        if longest > self._longest and self._bound_was_sent:
            raise ValueError(
                f"it is longer than the {self._longest} bits that entropy_bits was taken to be for, and was "
                f"not submitted. Unless your bound holds for {self._longest} bits, discard this stream's "
                "keys. Give the other blocks as a list, or each with its own entropy_bits"
            )
        Terms(cast("float", self._bound)).check(longest)
        self._longest = longest

    def _with_bound(self, block: Block) -> Block:
        assert block.terms and self._bound is not None
        self._bound_was_sent = True
        bound = bound_for(block.bits.size, self._longest, self._bound)
        return replace(block, terms=replace(block.terms, entropy_bits=bound))

    def _for_retry(self, item: Item, block: Block) -> Item:
        if not self._shares_bound(item) or block.bits.size == self._longest:
            return item
        short = ShortItem(item)
        short.longest = self._longest
        return cast("Item", short)


@contextmanager
def _naming(item: Item) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"block {str(item[0])[:128]!r}: {error}") from None


def _own(item: Any) -> dict[str, Any]:
    """Returns the terms that an item gives for itself."""
    has_bound = isinstance(item, tuple | list) and len(item) == 5 and item[4] is not None
    return {"entropy_bits": item[4]} if has_bound else {}


def _length_behind(item: Any) -> int:
    """Returns the least length that the bound can be for. A bad item is refused later, in its turn."""
    size = size_of(*item[1:3]) if isinstance(item, tuple | list) and len(item) > 1 else 0
    return max(size, getattr(item, "longest", 0))


def _is_id_and_key(first: object, second: object) -> bool:
    """A bare list of bits also starts with an integer."""
    return isinstance(first, str) or (isinstance(first, Integral) and not isinstance(second, Integral))
