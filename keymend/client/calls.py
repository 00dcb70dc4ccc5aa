"""The calls that both clients offer. Each has its signature and its description here, and does no I/O.

A function here checks a call's arguments, and returns what is to be sent. A client's method of the same name
takes those arguments, by `takes_arguments_of`, and sends that in its own way.
"""

import inspect
from collections.abc import AsyncIterable, Callable, Iterable
from functools import wraps
from typing import Any, Concatenate, Generic, NamedTuple, ParamSpec, TypeVar

from numpy.typing import ArrayLike

from keymend.client.messages import Status, request_parts, result_of, secret_of, status_of
from keymend.client.window import Item, Window
from keymend.common.amplify.length import DEFAULT_EPSILON_PA
from keymend.common.amplify.protocols import QkdProtocol
from keymend.common.block.block import Block
from keymend.descriptions import described
from keymend.inputs.arguments import BlockId, Rate, Submitted, checked_id, input_of, wishes_of
from keymend.results import Result, Secret
from keymend.v1 import node_pb2 as api

QUICK_CALL_SECONDS = 10.0

Arguments = ParamSpec("Arguments")
Reply = TypeVar("Reply")
Checked = TypeVar("Checked")
AnyClient = TypeVar("AnyClient")


class Call(NamedTuple, Generic[Reply]):
    """Holds one request to the daemon, and says how its response is read."""

    rpc: str
    request: bytes
    read: Callable[[bytes], Reply]
    timeout: float | None

    @property
    def submits_block(self) -> bool:
        return self.rpc in ("Reconcile", "Distil")


def takes_arguments_of(
    check: Callable[Arguments, Checked],
) -> Callable[[Callable[[AnyClient, Checked], Reply]], Callable[Concatenate[AnyClient, Arguments], Reply]]:
    """Gives a client's method the arguments and the description of `check`, whose result the method gets."""

    def decorate(method: Any) -> Any:
        def blocking(self: object, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Any:
            return method(self, check(*args, **kwargs))

        async def awaited(self: object, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Any:
            return await method(self, check(*args, **kwargs))

        public: Any = wraps(method)(awaited if inspect.iscoroutinefunction(method) else blocking)
        own, shared = inspect.signature(method), inspect.signature(check).parameters
        public.__signature__ = own.replace(parameters=[own.parameters["self"], *shared.values()])
        public.__doc__ = f"{inspect.getdoc(check)}\n\n{inspect.getdoc(method)}"
        return public

    return decorate


def submitting(block: Block, timeout: float | None = None) -> Call[Any]:
    """Returns the call for a block. Its reply is a `Secret` if the block has terms, and else a `Result`."""
    request = b"".join(request_parts(block))
    if block.terms:
        return Call("Distil", request, lambda raw: secret_of(api.DistilResponse.FromString(raw)), timeout)
    return Call("Reconcile", request, lambda raw: result_of(api.ReconcileResponse.FromString(raw)), timeout)


@described
def reconcile(
    block_id: BlockId,
    key: Submitted,
    *,
    key_bits: int | None = None,
    method: str | None = None,
    qber_hint: Rate | None = None,
    snr_hint: float | None = None,
    sample_bits: int | None = None,
    max_reveals: int | None = None,
    classes: ArrayLike | None = None,
    timeout: float | None = None,
) -> Call[Result]:
    """Makes this site's bits equal to those that the other node submits under the same id.

    The key is not yet secret: for one that is, call `distil` instead, which refuses reconciled bits.

    Args:
        block_id: Text or an integer: the same at both sites, and new for each block.
        (keymend/descriptions.py has the arguments that several calls share.)

    Returns:
        The key and the report. A block that was tried and failed gives a result too, with a `reason`.

    Raises:
        ValueError: An argument is bad; the message names it. Nothing has been disclosed.
        KeymendError: The call ended without a report, as when the other site is out of reach. If
            `peer_may_hold_key`, submit the same id and bits again.
    """
    wishes = wishes_of(method, qber_hint, snr_hint, sample_bits, max_reveals)
    return submitting(wishes.block(checked_id(block_id), input_of(key, key_bits), classes), timeout)


@described
def reconcile_many(
    blocks: Iterable[Item] | AsyncIterable[Item],
    *,
    method: str | None = None,
    qber_hint: Rate | None = None,
    snr_hint: float | None = None,
    sample_bits: int | None = None,
    max_reveals: int | None = None,
    in_flight: int | None = None,
) -> Window[Result]:
    """Reconciles a stream of blocks, which is faster than a call for each.

    Args:
        blocks: Each is (block_id, key), then optionally key_bits and classes, as for `reconcile`. Both
            nodes must give them in the same order. `Client` reads them in a thread. `AsyncClient` reads them
            in a task, so a source that has to wait should be async.
        (keymend/descriptions.py has the arguments that several calls share.)

    Returns:
        An iterator of `Result`, in that order, which for `AsyncClient` is async. Its `close()` ends the
        call, and returns the blocks taken that got no result.

    Raises:
        ValueError: An argument is bad; or, from the iterator, a block is.
        KeymendError: From the iterator: the call ended early. Submit its `unanswered` blocks again.
    """
    return Window(blocks, wishes_of(method, qber_hint, snr_hint, sample_bits, max_reveals), in_flight)


@described
def distil(
    block_id: BlockId,
    key: Submitted,
    entropy_bits: float | None = None,
    epsilon_pa: float = DEFAULT_EPSILON_PA,
    leak_budget: int | None = None,
    *,
    protocol: QkdProtocol | None = None,
    refill: bool = True,
    deliver: bool = False,
    key_bits: int | None = None,
    method: str | None = None,
    qber_hint: Rate | None = None,
    snr_hint: float | None = None,
    sample_bits: int | None = None,
    max_reveals: int | None = None,
    classes: ArrayLike | None = None,
    timeout: float | None = None,
) -> Call[Secret]:
    """Makes a secret key of this site's bits and those that the other node distils under the same id.

    The daemons sift and test detections, check that the data are random, reconcile the bits, subtract all
    that they disclosed from their entropy, and hash them down to what is left. Where the nodes' figures
    differ, the lower wins. Each block spends a pad of the authentication pool.

    Args:
        block_id: Text or an integer: the same at both sites, and new for each block.
        (keymend/descriptions.py has the arguments that several calls share.)

    Returns:
        The secret. It has no key if `report.delivered`; or if the block failed, as when nothing is left,
        and `report.reason` then says why.

    Raises:
        ValueError: An argument is bad; the message names it. Nothing has been disclosed.
        KeymendError: The call ended without a report, as when the other site is out of reach. If
            `peer_may_hold_key`, submit the same id and bits again.
    """
    wishes = wishes_of(method, qber_hint, snr_hint, sample_bits, max_reveals)
    wishes = wishes.secret(entropy_bits, epsilon_pa, leak_budget, protocol).at_a_daemon(refill, deliver)
    return submitting(wishes.block(checked_id(block_id), input_of(key, key_bits), classes), timeout)


@described
def distil_many(
    blocks: Iterable[Item] | AsyncIterable[Item],
    entropy_bits: float | None = None,
    epsilon_pa: float = DEFAULT_EPSILON_PA,
    leak_budget: int | None = None,
    *,
    protocol: QkdProtocol | None = None,
    refill: bool = True,
    deliver: bool = False,
    method: str | None = None,
    qber_hint: Rate | None = None,
    snr_hint: float | None = None,
    sample_bits: int | None = None,
    max_reveals: int | None = None,
    in_flight: int | None = None,
) -> Window[Secret]:
    """Distils a stream of blocks.

    Args:
        blocks: As for `reconcile_many`. After its classes, a block may give its own entropy_bits.
        entropy_bits: As for `distil`, for the blocks that give none. Without a protocol it is your bound
            for the longest of them, and a shorter one is charged a bit for each bit that it lacks. Of an
            iterator, the longest is taken from the first few blocks, and a longer one later is an error.
        deliver: As for `distil`. A full key store ends the call with "busy".
        (keymend/descriptions.py has the arguments that several calls share.)

    Returns:
        An iterator of `Secret`, in the blocks' order, which for `AsyncClient` is async. Its `close()` ends
        the call, and returns the blocks taken that got no result.

    Raises:
        ValueError: An argument is bad; or, from the iterator, a block is.
        KeymendError: From the iterator: the call ended early. Submit its `unanswered` blocks again.
    """
    wishes = wishes_of(method, qber_hint, snr_hint, sample_bits, max_reveals)
    lacks_entropy = entropy_bits is None and protocol is None  # Each block must then bring its own.
    wishes = wishes.secret(0 if lacks_entropy else entropy_bits, epsilon_pa, leak_budget, protocol)
    return Window(blocks, wishes.at_a_daemon(refill, deliver), in_flight, lacks_entropy)


def status(*, timeout: float | None = QUICK_CALL_SECONDS) -> Call[Status]:
    """Asks how the daemon is doing.

    Args:
        timeout: In seconds, or None.

    Returns:
        Its state, and that of its link.

    Raises:
        KeymendError: The daemon does not answer.
    """
    return Call("GetStatus", b"", status_of, timeout)


@described
def add_authentication_key(key_id: str, key: bytes, *, timeout: float | None = None) -> Call[int]:
    """Tops up the pool of one-time pads for Wegman-Carter tags. Call it at Alice, and then at Bob.

    Args:
        key_id: A new name, the same at both sites. To add the same key under it again changes nothing.
        key: Secret, uniform, and used for nothing else, such as from `distil`: a multiple of 64 bytes,
            up to 16 MiB.
        (keymend/descriptions.py has the arguments that several calls share.)

    Returns:
        The bits now in the pool.

    Raises:
        KeymendError: The daemon refuses the key or its name, or does not answer.
    """
    request = api.AddAuthenticationKeyRequest(key_id=key_id, key=key).SerializeToString()
    parse = api.AddAuthenticationKeyResponse.FromString
    return Call("AddAuthenticationKey", request, lambda raw: parse(raw).authentication_bits_left, timeout)
