"""No history of forgers, retries and new ids maps samples twice, or says more than is counted."""

from unittest import mock

import pytest

from keymend.common.daemon import repeats
from keymend.common.state.result_cache import ResultCache
from tests.model.forgers import Style
from tests.model.history import BOB, Undercount, explore
from tests.model.samples import Mapped, SecondMapping


def test_random_histories():
    Mapped.tally.clear()
    explore(Mapped, 120)
    assert Mapped.tally["with a secret key"] > 5 and Mapped.tally["with a syndrome repeated"] > 2


def a_mock_hears_the_mapping(then):
    history = Mapped()
    history.start("ldpc-soft", secret=False)
    try:
        history.mock_bob(Style(rounds=2))
        then(history)
        history.the_samples_are_mapped_once()
        return len(history.sites[BOB].outcomes)
    finally:
        history.teardown()


def test_the_model_finds_a_second_mapping():
    assert a_mock_hears_the_mapping(lambda history: history.take_another_id(secret=False)) == 0
    with mock.patch.object(repeats, "duplicates_of", lambda *_: {}), pytest.raises(SecondMapping):
        a_mock_hears_the_mapping(lambda history: history.take_another_id(secret=False))


def test_the_model_finds_a_syndrome_that_is_not_the_one_paid_for():
    async def with_another_seed(*arguments, read=ResultCache.entry, **options):
        entry = await read(*arguments, **options)
        other_seed = b"\x2a\x09\x09" + b"\1" * 8  # This overrides soft_code.seed.
        kept = entry.commitment
        return entry._replace(commitment=kept._replace(code=kept.code + other_seed)) if kept else entry

    assert a_mock_hears_the_mapping(Mapped.retry) == 1
    with mock.patch.object(ResultCache, "entry", with_another_seed), pytest.raises(Undercount):
        a_mock_hears_the_mapping(Mapped.retry)
