"""The threads that decode: one a core, shared by all frames of all blocks."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from keymend.bob.decoding import Brief, Decoding, LocalDecoding, SoftDecoding
from keymend.bob.stall_budget import StallBudget
from keymend.common.bits import Shorts, Words
from keymend.common.cores import usable_cores
from keymend.common.ldpc.code import Code, CodeShape
from keymend.common.ldpc.decoder import choose_kernel
from keymend.common.ldpc.soft.code import SoftCode
from keymend.common.ldpc.soft.decoder import SoftDecoder

Item = TypeVar("Item")


class Workers:
    may_see_key = True

    def __init__(self, kernel: str = "auto", threads: int | None = None) -> None:
        self.kernel = choose_kernel(kernel)
        self._threads = threads or usable_cores()
        self.pool = ThreadPoolExecutor(self._threads, "decoder")
        self.stall_budget = StallBudget()

    def start_decoding(self, shape: CodeShape, code: Code, brief: Brief) -> Decoding:
        return LocalDecoding(code, brief, self.kernel)

    def start_soft_decoding(self, code: SoftCode, sizes: Shorts, syndrome: Words) -> SoftDecoding:
        return SoftDecoder(code, sizes, syndrome, self.kernel)

    def run_each(self, work: Callable[[Item], None], items: list[Item]) -> None:
        """The caller works through the items, and threads with nothing else to do join in."""
        if len(items) == 1:
            return work(items[0])
        remaining = iter(items)

        def drain() -> None:
            for item in remaining:
                work(item)

        helpers = [self.pool.submit(drain) for _ in items[1 : self._threads]]
        drain()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
        return None
