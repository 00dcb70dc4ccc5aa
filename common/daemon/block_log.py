"""Tells the operator, in the log and the metrics, how each block has ended."""

import logging
from functools import partial

from keymend.common.block.block import Block
from keymend.common.block.report import Report, hint_was_wrong
from keymend.common.errors import BlockError
from keymend.common.service.logs import log
from keymend.common.service.metrics import Metrics


def note_success(metrics: Metrics, block: Block, report: Report) -> None:
    """Logs a block's report, with a warning for anything in it that the operator should look into."""
    metrics.count_success(report)
    log("block", **report.to_dict())
    warn = partial(log, block_id=block.id)
    if hint_was_wrong(hint := block.options.qber_hint, report):
        warn("hint_wrong", logging.WARNING, qber_hint=hint, qber=report.qber)
    if report.disclosed_elsewhere_bits:
        warn("bits_repeated", logging.WARNING, disclosed_elsewhere_bits=report.disclosed_elsewhere_bits)
    if report.defect_bits and not block.data.leaks_when_prepared:
        warn("defect", logging.WARNING, defect=report.defect, defect_bits=report.defect_bits)


def note_error(metrics: Metrics, block_id: str, error: BlockError, level: int = logging.WARNING) -> None:
    """Logs a block that has ended without a report."""
    metrics.count_failure(error.reason)
    log("block_error", level, block_id=block_id, reason=str(error))
