"""Simulated samples, and two sessions on them."""

from keymend import Samples
from keymend.common.entropy import gaussian_capacity
from keymend.inputs.keys import data_of
from keymend.lab.channel import GaussianChannel
from tests.conversation import converse, seeded


def arrays(size, snr, seed=1):
    """What the receiver measured, and what was sent."""
    return next(GaussianChannel(snr).arrays(size, seed))


def samples(size, snr, seed=1):
    return tuple(map(Samples, arrays(size, snr, seed)))


def quadratures(*arrays):
    return tuple(data_of(Samples(each)) for each in arrays)


def values_of(array):
    """Returns the 16-bit numbers that a daemon gets for these samples."""
    return data_of(Samples(array)).values


def converse_on(measured, sent, snr_hint, seed=1, **options):
    both, random = quadratures(measured, sent), seeded(seed)
    return converse(*both, method="ldpc-soft", snr_hint=snr_hint, seed=seed, random=random, **options)


def beta_of(report, snr):
    """Against the channel's own SNR, and net of all that was disclosed."""
    return (1 - (report.leaked_bits + report.feedback_bits) / report.input_bits) / gaussian_capacity(snr)
