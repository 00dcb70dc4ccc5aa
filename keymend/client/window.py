"""Keeps track of the blocks of one stream that await their results. It does no I/O, and takes no locks.

An *item* is the tuple that the caller gives for a block. A stream's *shared bound* is the one `entropy_bits`
that the caller gives for all items that lack their own. It holds for the longest block, and is lowered for
shorter ones.
"""

from collections import deque
from collections.abc import AsyncIterable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any, Generic, TypeVar, cast

from keymend.client.bound import ShortItem, bound_for, size_of
from keymend.client.messages import KeymendError, error_of, request_parts, result_of, secret_of
from keymend.common.amplify.estimation import NO_ENTROPY
from keymend.common.block.block import Block
from keymend.common.wire.fields import sized_field
from keymend.inputs.arguments import BlockId, Submitted, Wishes, input_of, whole_number
from keymend.results import Result, Secret
from keymend.v1 import node_pb2 as api

Item = (
    tuple[BlockId, Submitted]
    | tuple[BlockId, Submitted, int]
    | tuple[BlockId, Submitted, int | None, Any]
    | tuple[BlockId, Submitted, int | None, Any, float | None]
)
Ending = TypeVar("Ending", Result, Secret)


# Each block gets its code rate from the blocks that ended before it began, so on a link whose QBER drifts,
# more blocks in flight leak more. But small blocks are fast only if many are in flight, and the QBER drifts
# little while they arrive. So the default window grows past its fewest blocks only while it has under `_BITS`
# bits.
_FEWEST_BLOCKS, _MOST_BLOCKS, _BITS = 8, 128, 1 << 21
_BATCH_BYTES, _BYTES_BESIDE_A_KEY = 1 << 20, 256


class Window(Generic[Ending]):
    """Turns a stream's items into requests, and its responses into results.

    Args:
        source: It yields the items. The window only looks at it if it is a collection, such as a list.
        wishes: They hold for every block. Without a protocol, their entropy is a bound for the longest one.
        in_flight: So many blocks may await their results. With None, that depends on their lengths.
        lacks_entropy: The entropy in `wishes` is a placeholder, so each item must bring its own.
    """

    def __init__(
        self,
        source: Iterable[Item] | AsyncIterable[Item],
        wishes: Wishes,
        in_flight: int | None,
        lacks_entropy: bool = False,
    ) -> None:
        self.source, self._wishes, self._lacks_entropy = source, wishes, lacks_entropy
        self.is_secret = wishes.terms is not None
        listed = source if self.is_secret and isinstance(source, Collection) else ()
        lengths = [_length_behind(item) for item in listed if _own_entropy(item) is None]
        if lengths and lacks_entropy:
            raise ValueError(NO_ENTROPY)
        # Under a protocol, entropy_bits is a threshold, which is the same for any length.
        self._shared_terms = None if wishes.protocol or lacks_entropy else wishes.terms
        self._longest = max(lengths, default=0)  # The shared bound is for this length.
        if in_flight is not None and whole_number(in_flight, "in_flight") < 1:
            raise ValueError(f"in_flight is at least 1, not {in_flight}")
        self.ended = False  # The source has no more items.
        self._in_flight, self._bits = in_flight, 0
        self._unsent: deque[tuple[Item, Block]] = deque()
        self._unanswered: deque[tuple[Item, Block]] = deque()
        self._results: deque[Any] = deque()
        self._given_up: list[Item] | None = None
        self._bound_was_sent = self._judged = False
        self._source_error: BaseException | None = None

    @property
    def rpc(self) -> str:
        """Returns the name of the node API's method that this stream calls."""
        return "DistilMany" if self.is_secret else "ReconcileMany"

    @property
    def has_room(self) -> bool:
        """Says whether another block may be taken from the source."""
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
        """Says whether to take more items before sending any, in case a longer block is among them.

        The length that the shared bound is for cannot change once a block has gone out with that bound.
        """
        sharing = self._longest and not self._bound_was_sent and not isinstance(self.source, Collection)
        return bool(sharing) and self.has_room and not self.ended

    def block_for(self, item: Item) -> Block:
        """Checks an item, and makes its block. Its share of the stream's bound is filled in later."""
        wishes, most = self._wishes, 5 if self.is_secret else 4
        if not (isinstance(item, tuple | list) and 2 <= len(item) <= most and _is_id_and_key(*item[:2])):
            own = ", and its own entropy_bits" * self.is_secret
            raise ValueError(f"a block is (block_id, key), then optionally key_bits and classes{own}")
        parts: list[Any] = [*item, None, None]
        block_id, key, key_bits, classes = parts[:4]
        with _naming(item):
            if (
                entropy := 0 if self._shares_bound(item) else _own_entropy(item)
            ) is not None and wishes.terms:
                wishes = wishes._replace(terms=replace(wishes.terms, entropy_bits=entropy))
            elif self._lacks_entropy:
                raise ValueError(NO_ENTROPY)
            # A stream has one source, so only its first block is checked for bits that are plainly not
            # random.
            block = wishes.block(str(block_id), input_of(key, key_bits, warn=not self._judged), classes)
        self._judged = True
        return block

    def add(self, item: Item, block: Block) -> None:
        """Queues a block to be sent.

        If the stream has been given up, the item also joins the list to retry.
        """
        if self._shares_bound(item):
            with _naming(item):
                self._note_length(item, block)
        self._unsent.append((item, block))
        self._unanswered.append((item, block))
        self._bits += block.size
        if self._given_up is not None:
            self._given_up.append(self._for_retry(item, block))

    def end(self, error: BaseException | None = None) -> None:
        """Notes that the source has ended. Any `error` that it raised is raised after the last result."""
        self.ended, self._source_error = True, error

    def next_batch(self) -> bytes:
        """Takes the next unsent blocks, and returns them as a serialised request.

        That is a ReconcileManyRequest or a DistilManyRequest. Both have their blocks under the same field
        number, so the same code writes either.
        """
        parts: list[bytes] = []
        size = 0
        while self._unsent:
            item, block = self._unsent[0]
            size += (
                5 * len(block.data.bits.data) if block.classes else block.held_bytes
            ) + _BYTES_BESIDE_A_KEY
            if parts and size > _BATCH_BYTES:
                break
            self._unsent.popleft()
            if self._shares_bound(item):
                block = self._with_bound(block)
            parts += sized_field(api.ReconcileManyRequest.BLOCKS_FIELD_NUMBER, request_parts(block))
        return b"".join(
            [*parts, api.ReconcileManyRequest(changes_suffice=not self.is_secret).SerializeToString()]
        )

    def receive(self, raw: object, stop: type[Exception]) -> None:
        """Takes a serialised response with the next few results.

        Anything but bytes means that the call has ended. This then raises an error if the call ended early or
        the source failed, and otherwise `stop`.
        """
        if not isinstance(raw, bytes):
            if self._unanswered or not self.ended:
                raise KeymendError("daemon_unreachable", "the daemon ended the call early")
            raise self._source_error or stop()
        response = api.DistilManyResponse if self.is_secret else api.ReconcileManyResponse
        self._results.extend(response.FromString(raw).results)

    def next_result(self) -> Ending:
        """Returns the oldest block's result, or raises its error."""
        result, submitted = self._results.popleft(), self._unanswered[0][1].data.bits
        if result.HasField("error"):
            raise error_of(result.error)
        if self.is_secret:
            answer: object = secret_of(result.response)
        else:
            answer = (
                result_of(result.changes, submitted)
                if result.HasField("changes")
                else result_of(result.response)
            )
        self._unanswered.popleft()
        self._bits -= submitted.size
        return cast("Ending", answer)

    def give_up(self) -> list[Item]:
        """Returns the items that have no result, for the caller to submit again.

        If the source is still waiting for an item, that item joins the same list when it comes.
        """
        if self._given_up is None:
            self._given_up = [self._for_retry(*each) for each in self._unanswered]
        return self._given_up

    def _shares_bound(self, item: Item) -> bool:
        """Says whether the item's entropy comes from the stream's shared bound."""
        return self._shared_terms is not None and _own_entropy(item) is None

    def _note_length(self, item: Item, block: Block) -> None:
        """Updates the length that the shared bound is for.

        It refuses a longer block once the bound has been used.
        """
        longest = max(self._longest, block.size, getattr(item, "longest", 0))
        if longest > self._longest and self._bound_was_sent:
            raise ValueError(
                f"it is longer than the {self._longest} bits that entropy_bits was taken to be for, and was "
                f"not submitted. Unless your bound holds for {self._longest} bits, discard this stream's "
                "keys. Give the other blocks as a list, or each with its own entropy_bits"
            )
        assert self._shared_terms is not None
        self._shared_terms.check(longest)
        self._longest = longest

    def _with_bound(self, block: Block) -> Block:
        """Returns the block with the shared bound, lowered to suit its length, and notes that it was used."""
        terms = self._shared_terms
        assert terms is not None
        self._bound_was_sent = True
        bound = bound_for(block.size, self._longest, terms.entropy_bits)
        return replace(block, terms=replace(terms, entropy_bits=bound))

    def _for_retry(self, item: Item, block: Block) -> Item:
        """Returns the item to submit again. A short one remembers the length that its bound was for."""
        if not self._shares_bound(item) or block.size == self._longest:
            return item
        short = ShortItem(item)
        short.longest = self._longest
        return cast("Item", short)


@contextmanager
def _naming(item: Item) -> Iterator[None]:
    """Puts the item's block id in front of any ValueError that is raised in the context."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"block {str(item[0])[:128]!r}: {error}") from None


def _own_entropy(item: Any) -> Any:
    """Returns the entropy_bits that an item gives for itself, or None."""
    return item[4] if isinstance(item, tuple | list) and len(item) == 5 else None


def _length_behind(item: Any) -> int:
    """Returns the least length that the shared bound can be for, judging by this item.

    This raises nothing for a malformed item, which is refused later, when its turn comes.
    """
    size = size_of(*item[1:3]) if isinstance(item, tuple | list) and len(item) > 1 else 0
    return max(size, getattr(item, "longest", 0))


def _is_id_and_key(first: object, second: object) -> bool:
    """Says whether an item's first two elements look like a block id and a key.

    An id may be an integer, but a bare list of bits starts with one too, so the second element decides.
    """
    return isinstance(first, str) or (isinstance(first, Integral) and not isinstance(second, Integral))
