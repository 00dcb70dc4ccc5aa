"""The parts that one daemon is made of, and that all its blocks share."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Executor
from typing import ParamSpec, TypeVar

from keymend.common.block.block import Block
from keymend.common.daemon.repeats import Repeats
from keymend.common.errors import BlockError, Reason, SetupError
from keymend.common.ldpc.decoder import choose_kernel
from keymend.common.service.metrics import Metrics
from keymend.common.service.settings import Settings
from keymend.common.service.tls import Credentials
from keymend.common.session.attempt import Context
from keymend.common.session.entry import Entry
from keymend.common.session.refill import WEAKEST_REFILL_EPSILON
from keymend.common.state import anchors
from keymend.common.state.leak_ledger import LeakLedger
from keymend.common.state.link_memory import LinkMemory
from keymend.common.state.pad_counters import PadCounters
from keymend.common.state.pool import PadPool
from keymend.common.state.result_cache import ResultCache
from keymend.common.state.space import Space
from keymend.common.state.store import StateError, Store

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


class Site:
    """Holds a daemon's settings and its stored state. What touches the machine is handed in.

    Args:
        settings: They are as the site's keymend.toml gives them.
        credentials: The daemon shows these to its node and to its peer.
        store: It holds all that outlasts a restart.
        space: It keeps the store from filling its disk.
        metrics: They count what the daemon does.
        threads: Any work that is too long for the event loop runs on these.
    """

    def __init__(
        self,
        settings: Settings,
        credentials: Credentials,
        store: Store,
        space: Space,
        metrics: Metrics,
        threads: Executor,
    ) -> None:
        try:
            self.kernel = choose_kernel(settings.kernel)
        except ValueError as error:
            raise SetupError(str(error)) from None
        self.settings, self.credentials, self.store = settings, credentials, store
        self.space, self.metrics, self.threads = space, metrics, threads
        self.ledger = LeakLedger(store)
        self.results = ResultCache(store, self.ledger, settings.state_dir)
        self.repeats = Repeats(self.ledger, settings.role)
        self.link_memory = LinkMemory(store)
        self.pool = PadPool(store)
        self.pad_counters = PadCounters(store, self.pool)

    async def load(self) -> None:
        """Reads from the store what the parts keep in memory."""
        for part in self.ledger, self.pool, self.link_memory:
            await part.load()
        self.repeats.recent.allow_for([await self.store.read(anchors.commonest)])
        self.space.allow_for(await self.results.largest_outcome())

    @property
    def state_problem(self) -> str | None:
        """Says why the state folder cannot be written, if it cannot."""
        return self.store.problem or self.space.problem

    async def compute(
        self, work: Callable[Arguments, Value], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Value:
        """Runs some work in a thread, so that the event loop can go on."""
        return await asyncio.wrap_future(self.threads.submit(work, *args, **kwargs))

    def pool_level_for(self, block: Block) -> int:
        """Returns the level up to which this block may refill the pad pool, or 0 if it may not."""
        epsilon = block.protocol.epsilon_sec if block.protocol else block.terms and block.terms.epsilon_pa
        fit = block.refill and epsilon and epsilon <= WEAKEST_REFILL_EPSILON
        return self.settings.pool_level_bits if fit else 0

    def spends_pad(self, block: Block, entry: Entry) -> bool:
        """Says whether a session is tagged. Any is that may give a secret key, or asks about one."""
        return self.settings.wegman_carter or bool(block.terms or (entry.unconfirmed and entry.terms_mark))

    def context_for(self, block: Block, entry: Entry) -> Context:
        """Returns what this site brings to an attempt at the block."""
        stored, level = block.ledger_bits(self.settings.role), self.pool_level_for(block)
        return Context(self.settings.limits, self.link_memory.notes, entry, stored, level)

    def internal_error(self, error: Exception) -> BlockError:
        """Names a fault of our own. Its text is passed on only if it cannot hold key bits."""
        cause = f": {error}" if isinstance(error, StateError) else "; its log has the cause"
        return BlockError(Reason.INTERNAL, f"the {self.settings.role} daemon failed{cause}")
