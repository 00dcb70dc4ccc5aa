"""Notices two Bobs that dial in turn, as from one copied folder."""

from __future__ import annotations

import asyncio
import math
from collections import deque

PROBLEM = (
    "two daemons dial Alice as Bob, so his folder was copied; stop the one that has the copy, and delete that"
)
_QUIET_SECONDS = 3  # Bob dials again within one
_REMEMBERED = 16


class Rivals:
    def __init__(self) -> None:
        self._instances: deque[int] = deque(maxlen=_REMEMBERED)
        self._until = -math.inf

    def contested(self, instance: int) -> bool:
        """For each Hello. A Bob who was restarted is a new instance, so one that comes back has a rival."""
        now = asyncio.get_running_loop().time()
        if not self._instances or instance != self._instances[-1]:
            if instance in self._instances:
                self._until = now + _QUIET_SECONDS
            self._instances.append(instance)
        return now < self._until
