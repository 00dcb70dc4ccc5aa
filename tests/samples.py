"""Simulated samples, and two sessions on them."""

from contextlib import contextmanager
from unittest import mock

import numpy as np

from keymend import Samples
from keymend.common.entropy import gaussian_capacity
from keymend.lab.channel import GaussianChannel
from tests.conversation import converse


def arrays(size, snr, seed=1):
    """What the receiver measured, and what was sent."""
    return next(GaussianChannel(snr).arrays(size, seed))


def samples(size, snr, seed=1):
    return tuple(map(Samples, arrays(size, snr, seed)))


def symbols(*arrays):
    return tuple(symbols_of(Samples(each)) for each in arrays)


@contextmanager
def seeded_os(seed=1):
    with mock.patch("secrets.token_bytes", np.random.default_rng(seed).bytes):
        yield


def converse_on(measured, sent, snr_hint, seed=1, **options):
    with seeded_os(seed):
        return converse(*symbols(measured, sent), method="ldpc-soft", snr_hint=snr_hint, seed=seed, **options)


def beta_of(report, snr):
    """Against the channel's own SNR, and net of all that was disclosed."""
    return (1 - (report.leaked_bits + report.feedback_bits) / report.input_bits) / gaussian_capacity(snr)
