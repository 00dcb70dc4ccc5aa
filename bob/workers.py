"""The threads that decode. There is one for each core, and all frames of all blocks share them."""

from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, TypeVar

from keymend.bob.decoding import Brief, Decoding
from keymend.bob.stall_budget import StallBudget
from keymend.common.cores import usable_cores
from keymend.common.ldpc.decoder import choose_kernel

Work = TypeVar("Work")


class Workers:
    """Decodes at Bob, on `threads` threads of a `pool`. By default it makes a pool of its own."""

    on_a_cluster = False  # A cluster's workers must not see the key.

    def __init__(
        self, kernel: str = "auto", threads: int | None = None, pool: Executor | None = None
    ) -> None:
        self.kernel, self._threads = choose_kernel(kernel), threads or usable_cores()
        self.pool = pool or ThreadPoolExecutor(self._threads, "decoder")
        self.stall_budget = StallBudget()

    def start(self, brief: Brief, code: Any) -> Decoding:
        """Starts a frame's decoder. `code` is the one that the brief names."""
        return brief.start(code, self.kernel)

    def run_each(self, work: Callable[[Work], None], items: list[Work]) -> None:
        """Does some work for each item. The caller starts on them, and any idle threads join in."""
        remaining = iter(items)

        def drain() -> None:
            for item in remaining:
                work(item)

        helpers = [self.pool.submit(drain) for _ in items[1 : self._threads]]
        drain()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
