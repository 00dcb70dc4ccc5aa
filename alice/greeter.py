"""Looks after each session that Bob opens, until a block from Alice's node takes it over."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import contextmanager

from keymend.alice.authentication import BobChannel, authenticate, note_reach, send_close
from keymend.alice.inquiry import is_exposed, verdict_on
from keymend.alice.pairing import Opening, Pairing
from keymend.common.block.block import check_id
from keymend.common.daemon.site import Site
from keymend.common.errors import BlockError, ProtocolError, Reason, expect, from_the_peer
from keymend.common.service.logs import log
from keymend.common.session import states
from keymend.common.wire.fields import read_abort
from keymend.common.wire.transcript import Role
from keymend.v1 import peer_pb2 as wire


def no_partner(role: Role, seconds: float) -> BlockError:
    problem = f"the {role} node did not submit this block id within {seconds:g} s"
    return BlockError(Reason.PARTNER_TIMEOUT, problem)


class Greeter:
    """Reads each Open. It answers an inquiry by itself, and offers any other Open to `pairing`."""

    def __init__(self, site: Site) -> None:
        self.pairing, self._site = Pairing(), site
        self._attempts: dict[str, tuple[BobChannel, asyncio.Event]] = {}  # The event is set when one ends.
        self._tasks: set[asyncio.Task[None]] = set()

    def greet(self, channel: BobChannel) -> None:
        """Starts a task for a new session."""
        self._tasks.add(task := asyncio.create_task(self._greet(channel)))
        task.add_done_callback(self._tasks.discard)

    @contextmanager
    def under_way(self, block_id: str, channel: BobChannel) -> Iterator[None]:
        """Notes an attempt for as long as it runs, so that an inquiry into its block can end it first."""
        self._attempts[block_id] = channel, asyncio.Event()
        try:
            yield
        finally:
            self._attempts.pop(block_id)[1].set()

    async def _greet(self, channel: BobChannel) -> None:
        try:
            # An Open may wait long, and once parsed it holds the memory of every field that was repeated.
            message = wire.BobMessage.FromString((await channel.receive(None)).SerializeToString())
            opening = message.open
            expect(message.HasField("open") and opening.wait_seconds >= 0, "a session starts with Open")
            with from_the_peer():
                check_id(opening.block_id)
            if opening.HasField("refusal"):
                self.pairing.refuse_for_bob(opening.block_id, read_abort(opening.refusal))
                channel.close()
            elif opening.unconfirmed_attempt:
                await self._answer_inquiry(channel, message)
            else:
                await self._wait_for_node(channel, message)
        except BlockError as error:
            channel.close(error)
        except Exception as error:
            failure = self._site.internal_error(error)
            log("session_error", logging.ERROR, reason=str(failure))
            channel.close(failure)

    async def _wait_for_node(self, channel: BobChannel, message: wire.BobMessage) -> None:
        """Watches the channel until the node's block comes, which cancels this task."""
        keeper, block_id = asyncio.current_task(), message.open.block_id
        assert keeper is not None
        if self.pairing.offer(block_id, opening := Opening(channel, message, keeper)):
            return
        seconds = min(message.open.wait_seconds or float("inf"), self._site.settings.partner_seconds)
        try:
            async with asyncio.timeout(seconds):
                await channel.receive(None)
            raise ProtocolError("Bob spoke before Alice accepted")
        except TimeoutError:
            raise no_partner(Role.ALICE, seconds) from None
        finally:
            self.pairing.withdraw(block_id, opening)

    async def _answer_inquiry(self, channel: BobChannel, message: wire.BobMessage) -> None:
        """Tells Bob how the attempt ended whose Close he missed."""
        site, opening, block_id = self._site, message.open, message.open.block_id
        if block_id in self._attempts:
            # Its Done may still be on the way, and must not finish it after the verdict.
            earlier, ended = self._attempts[block_id]
            earlier.interrupt(BlockError(Reason.CANCELLED, "Bob opened the block again"))
            await ended.wait()
        entry = await site.results.entry(block_id, masks=False)
        try:
            verdict = verdict_on(opening, entry)
        except BlockError as error:
            self.pairing.refuse_for_bob(block_id, error)
            raise
        await asyncio.gather(*note_reach(site, channel, opening))
        channel.send(verdict)
        reply = await channel.receive(site.settings.round_seconds)
        # The table of states holds an inquiry to its steps too, so the reply must be Done.
        states.after(states.after(states.after(states.State.UNCONFIRMED, message), verdict), reply)
        if pad := await authenticate(site, channel, block_id, reply.done, bool(entry.terms_mark)):
            await site.pad_counters.note_checked(reply.done.pad_counter)
        if is_exposed(opening, entry):
            log("key_exposed", logging.WARNING, block_id=block_id)
            await site.results.drop(block_id)
            problem = "Bob disclosed more after Alice released her key"
            raise BlockError(Reason.ID_REUSED, problem, "discard it there")
        await send_close(channel, pad)
        channel.close()
