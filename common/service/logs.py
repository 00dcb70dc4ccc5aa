"""Writes structured logs to standard error, as one JSON object a line. Key bits never reach them."""

import json
import logging
import sys
import time
import traceback
from contextlib import suppress
from datetime import UTC, datetime

_logger = logging.getLogger("keymend")


def _line(created: float, level: int, event: str, fields: dict[str, object]) -> dict[str, object]:
    """Returns the JSON object for one event. `created` is its Unix time."""
    moment = datetime.fromtimestamp(created, UTC).isoformat(timespec="milliseconds")
    return {"time": moment, "level": logging.getLevelName(level).lower(), "event": event, **fields}


class _JsonLines(logging.Formatter):
    """Formats each log record as one line of JSON."""

    def format(self, record: logging.LogRecord) -> str:
        line = _line(record.created, record.levelno, record.getMessage(), getattr(record, "fields", {}))
        if record.exc_info and record.exc_info[0]:
            # An exception's text could quote key bits, so only its type and its stack are logged.
            line |= {
                "exception": record.exc_info[0].__name__,
                "stack": traceback.format_tb(record.exc_info[2]),
            }
        return json.dumps(line)


def _is_news(record: logging.LogRecord) -> bool:
    """Says whether a record is worth logging.

    gRPC logs an error when a caller has left before it could be told how its call ended. That is harmless.
    """
    raised = record.exc_info and record.exc_info[0]
    return not (record.name.startswith("grpc") and raised and raised.__name__ == "ExecuteBatchError")


def configure(level: str) -> None:
    """Sends the process's logs to standard error as JSON.

    `level` is for keymend's own events; libraries log only warnings and errors.
    """
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonLines())
    handler.addFilter(_is_news)
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    _logger.setLevel(level.upper())


def log(event: str, level: int = logging.INFO, /, **fields: object) -> None:
    """Logs an event with its fields. An error also gets the type and stack of the exception being handled."""
    if level > logging.INFO:
        _logger.log(level, event, extra={"fields": fields}, exc_info=level >= logging.ERROR)
    elif _logger.isEnabledFor(level):
        # This bypasses `logging`, because every block logs a line at this level, and making a LogRecord would
        # cost more than all the rest of writing that line.
        with suppress(OSError, ValueError):
            sys.stderr.write(json.dumps(_line(time.time(), level, event, fields)) + "\n")
