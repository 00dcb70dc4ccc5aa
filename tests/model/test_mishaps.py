"""The same bits give one secret key at most, which pays for every leak, and no pad serves twice."""

import pytest

from tests.model.history import ALICE, BOB, explore
from tests.model.mishaps import INVERTED, NOISIER, Mishaps


def machine_for(mishap):
    return type("Machine", (Mishaps,), {"mishaps": [mishap]})


@pytest.mark.parametrize("mishap", Mishaps.mishaps)
def test_random_histories(mishap):
    Mishaps.tally.clear()
    explore(machine_for(mishap), 50, shrink=False)
    assert Mishaps.tally["with a secret key"] > 10


def inverted_bits_are_mended(history):
    history.fail_and_mend(step="close")


def bits_are_mended_after_a_lost_answer(history):
    history.fail_and_mend(step="accept")


def the_clocks_jump(history):
    history.move_clocks()


def the_clocks_jump_over_a_restart(history):
    history.move_clocks(restart=True)


def a_site_is_restored(history):
    history.restore()


def a_site_is_restored_after_a_lost_done(history):
    history.restore("done")


def a_site_is_restored_to_the_midst_of_a_block(history):
    history.back_up("accept")
    history.restore("done")


@pytest.mark.parametrize(
    ("mishap", "story", "start"),
    [
        ("mend", inverted_bits_are_mended, {"version": INVERTED}),
        ("mend", bits_are_mended_after_a_lost_answer, {"version": NOISIER, "victim": ALICE}),
        ("clock", the_clocks_jump, {}),
        ("clock", the_clocks_jump_over_a_restart, {}),
        ("restore", a_site_is_restored, {"secret": False}),
        ("restore", a_site_is_restored_after_a_lost_done, {"secret": False}),
        ("restore", a_site_is_restored_to_the_midst_of_a_block, {"secret": False}),
    ],
)
def test_stories_of_mishaps(mishap, story, start):
    history = machine_for(mishap)()
    history.start("ldpc", **start)
    try:
        story(history)
        history.retry()
        history.no_key_has_had_more_said_about_it_than_its_report_shows()
    finally:
        history.teardown()
    assert len(history.link.sessions) > 1


def test_a_restored_alice_gives_no_second_key_for_a_close_that_was_lost():
    history = machine_for("restore")()
    history.start("ldpc", victim=ALICE)
    try:
        history.back_up("accept")
        history.restore("close")
    finally:
        history.teardown()
    assert [len(history.sites[role].outcomes) for role in (ALICE, BOB)] == [1, 0]


@pytest.mark.parametrize("victim", [ALICE, BOB])
@pytest.mark.parametrize("lost", ["sample", "answer", "ask"])
@pytest.mark.parametrize("secret", [True, False])
def test_what_a_restored_site_says_unheard_is_added_to_what_it_forgot(victim, lost, secret):
    history = machine_for("restore")()
    history.start("ldpc", victim=victim, secret=secret, sample_bits=30, qber=0.02, steps=("sample", "ask"))
    try:
        history.mishandle(lost, "lost")
    finally:
        history.teardown()
    assert history.sites[BOB].outcomes or secret
