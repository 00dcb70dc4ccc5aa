"""Whether the two daemons are linked at the moment and, if not, why."""

import asyncio
import logging
from typing import Generic

from keymend.common.errors import BlockError, Reason
from keymend.common.link.channel import Incoming
from keymend.common.link.link import Link
from keymend.common.service.logs import log


class LinkState(Generic[Incoming]):
    """Holds the link of the moment, and logs each change."""

    def __init__(self) -> None:
        self.link: Link[Incoming] | None = None
        self.changed = asyncio.Event()
        self._problem, self._up = "the peer has not connected yet", asyncio.Event()

    def certificate_problem(self) -> str | None:
        """Says which certificate has expired, if one has. TLS shows that only as a failed handshake."""
        return None

    @property
    def problem(self) -> str:
        """Says why there is no link."""
        return self.certificate_problem() or self._problem

    def came_up(self, link: Link[Incoming]) -> None:
        self.link = link
        self._up.set()
        self.changed.set()
        log("link_up")

    def went_down(self, problem: str) -> None:
        before = None if self.link else self.problem
        self.link, self._problem = None, problem
        self._up.clear()
        if self.problem != before:
            self.changed.set()
            log("link_down", logging.WARNING, problem=self.problem)

    async def wait(self, seconds: float) -> Link[Incoming]:
        """Returns the link, or fails the block if there is none within that time."""
        if self.link:
            return self.link
        try:
            async with asyncio.timeout(seconds):
                while self.link is None:
                    await self._up.wait()
        except TimeoutError:
            raise BlockError(Reason.PEER_UNREACHABLE, f"no link for {seconds:g} s: {self.problem}") from None
        return self.link
