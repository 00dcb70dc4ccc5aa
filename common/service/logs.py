"""Structured logs: one JSON object a line, on standard error. Key bits never reach them."""

import json
import logging
import sys
import time
import traceback
from contextlib import suppress
from datetime import UTC, datetime

_logger = logging.getLogger("keymend")


def _line(created: float, level: int, event: str, fields: dict[str, object]) -> dict[str, object]:
    moment = datetime.fromtimestamp(created, UTC).isoformat(timespec="milliseconds")
    return {"time": moment, "level": logging.getLevelName(level).lower(), "event": event, **fields}


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = _line(record.created, record.levelno, record.getMessage(), getattr(record, "fields", {}))
        if record.exc_info and record.exc_info[0]:
            # An exception's text could quote key bits; its type and place cannot.
            line |= {
                "exception": record.exc_info[0].__name__,
                "stack": traceback.format_tb(record.exc_info[2]),
            }
        return json.dumps(line)


def _is_news(record: logging.LogRecord) -> bool:
    """gRPC calls it an error when a caller has left before it could be told how its call ended."""
    raised = record.exc_info and record.exc_info[0]
    return not (record.name.startswith("grpc") and raised and raised.__name__ == "ExecuteBatchError")


def configure(level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonLines())
    handler.addFilter(_is_news)
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    _logger.setLevel(level.upper())


def log(event: str, level: int = logging.INFO, /, **fields: object) -> None:
    if level > logging.INFO:
        _logger.log(level, event, extra={"fields": fields}, exc_info=level >= logging.ERROR)
    elif _logger.isEnabledFor(level):
        # Every block has such a line, and a LogRecord would cost more than all the rest of it.
        with suppress(OSError, ValueError):
            sys.stderr.write(json.dumps(_line(time.time(), level, event, fields)) + "\n")
