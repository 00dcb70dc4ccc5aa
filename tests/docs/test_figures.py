"""The README and the docs show the figures of one run, which is docs/figures/measured.json."""

import copy
import json
import re

import pytest

from benchmarks import pages
from benchmarks.__main__ import SECTIONS
from benchmarks.error_rates import Code, least_error_rate, trial
from benchmarks.run import table
from keymend.common.entropy import binary_entropy


@pytest.fixture
def data():
    return json.loads(pages.DATA.read_text())


@pytest.mark.parametrize("page", pages.PAGES, ids=lambda page: page.name)
def test_each_page_shows_the_data(page, data):
    assert pages.filled(page.read_text(), data) == page.read_text(), "run `python -m benchmarks`"


def test_the_readmes_headlines_all_come_from_the_data(data):
    readme, changed = (pages.ROOT / "README.md").read_text(), copy.deepcopy(data)

    def doubled(value):
        return (
            [*map(doubled, value)]
            if isinstance(value, list)
            else 2 * value
            if isinstance(value, float)
            else value
        )

    for each in changed["tables"].values():
        each["rows"] = doubled(each["rows"])
    shown, other = (re.findall(r"^- \*\*.*", text, re.M) for text in (readme, pages.filled(readme, changed)))
    assert len(shown) == 5 and not {*shown} & {*other}
    assert not re.search(r"\d Mbit/s|\d times", pages.PLACE.sub("", readme))


def test_the_run_is_whole_and_each_table_stands_once(data):
    places = [name for page in pages.PAGES for _, name, _ in pages.PLACE.findall(page.read_text())]
    assert len(places) == len({*places}) > 15 and [*data["seconds"]] == [*SECTIONS]
    assert pages.plots() == {each.name for each in pages.DATA.parent.glob("*.png")}


def test_a_peer_that_is_not_there_is_left_out_with_a_word(data):
    assert pages.markdown(table(["a", "b"], [[1234.5, None]])).endswith("| 1,234 | left out |")
    data["machine"]["versions"].pop("ldpc", None)
    assert "`ldpc` was not installed" in pages.filled("<!-- measured: machine -->\n<!-- end -->", data)


def test_the_finite_length_limit():
    """With n = 10^4 and a QBER of 5 %, the errors' information has a deviation of 92.58 bits."""
    middle = 10_000 * binary_entropy(0.05) - 6.64
    assert least_error_rate(10_000, middle, 0.05) == pytest.approx(0.5, abs=1e-3)
    assert least_error_rate(10_000, middle + 2.326 * 92.58, 0.05) == pytest.approx(0.01, rel=0.01)


def test_a_hint_fixes_the_code_whatever_the_true_qber(data):
    easy, hard = (trial(Code("ldpc-fast", 1 << 15, 0.05), qber, 5, 1) for qber in (0.03, 0.07))
    assert (easy.lost, hard.lost) == (0, hard.frames) and easy.told == hard.told
    rows = data["tables"]["error-rates"]["rows"]
    assert len(rows) > 30 and all(lost / frames >= limit or not lost for *_, frames, lost, _, limit in rows)
