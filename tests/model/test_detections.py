"""No history of forgers, retries and mended tables shows a bit of a key that its report lacks."""

from unittest import mock

import pytest

from keymend.common.daemon import repeats
from keymend.common.leakage import relatives
from tests.model.detections import Sifted
from tests.model.forgers import Style
from tests.model.history import ALICE, BOB, Undercount, explore
from tests.model.mishaps import INVERTED


def test_random_histories():
    Sifted.tally.clear()
    explore(Sifted, 40)
    assert Sifted.tally["with a secret key"] > 5 and Sifted.tally["with a key after a retry"] > 5


def a_mock_draws_the_test_bits_and_the_bases_are_then_swapped(role):
    history = Sifted()
    history.start("cascade", secret=True)
    try:
        history.mock_who_knows_the_bases(role, Style())
        history.take_another_id(secret=False, version=INVERTED)
        (report,) = (outcome.report for outcome in history.sites[BOB].outcomes)
    finally:
        history.teardown()
    return report


def _as_it_is(disclosed, _):
    return disclosed


@pytest.mark.parametrize("role", [ALICE, BOB])
def test_test_bits_count_under_another_id(role):
    assert a_mock_draws_the_test_bits_and_the_bases_are_then_swapped(role).disclosed_elsewhere_bits > 1500
    with (
        mock.patch.object(repeats, "with_test_told", _as_it_is),
        mock.patch.object(relatives, "with_test_told", _as_it_is),
        pytest.raises(Undercount),
    ):
        a_mock_draws_the_test_bits_and_the_bases_are_then_swapped(role)
