"""`help()` of every public name, held against its signature, and its examples run."""

import dataclasses
import doctest
import inspect

import pytest

import keymend
from scripts.reference import PAGE, entries_of, page, public_things, sections_of, signature_of

THINGS = dict(public_things())
NEED_DAEMONS = [name for name in THINGS if name.startswith(("Client", "AsyncClient", "Status"))]


def run_example(name):
    report = []
    example = doctest.DocTestParser().get_doctest(THINGS[name].__doc__, {}, name, None, None)
    assert not doctest.DocTestRunner(verbose=False).run(example, out=report.append).failed, "".join(report)


@pytest.mark.parametrize("name", THINGS)
def test_the_docstring_covers_the_signature(name):
    thing = THINGS[name]
    sections, signature = sections_of(thing), signature_of(thing)
    parameters = signature.parameters if signature else {}
    assert sections[""].endswith((".", "**"))
    assert [*entries_of(sections.get("Args", ""))] == [*parameters]
    for each in parameters.values():
        assert each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
        assert each.annotation not in (each.empty, "Any")
    if inspect.isfunction(thing):
        assert ("Returns" in sections) == (signature.return_annotation not in (None, "None"))
    if parameters and thing is not keymend.KeymendError:
        assert entries_of(sections["Raises"]).keys() <= {"ValueError", "KeymendError"}
    if parameters or inspect.isclass(thing):
        assert ">>> " in sections["Example"]
    if dataclasses.is_dataclass(thing) or hasattr(thing, "_fields"):
        assert entries_of(sections["Attributes"]).keys() == inspect.signature(thing).parameters.keys()


def test_a_secrets_docstring_has_the_fields_that_its_report_adds():
    added = dataclasses.fields(keymend.results.SecretReport)
    own = {field.name for field in added} - {field.name for field in dataclasses.fields(keymend.Result)}
    assert own and all(f"`{name}`" in keymend.Secret.__doc__ for name in own)


@pytest.mark.parametrize("client", ["Client", "AsyncClient"])
def test_the_pool_is_said_to_take_only_secret_key(client):
    arguments = entries_of(sections_of(THINGS[f"{client}.add_authentication_key"])["Args"])
    assert arguments["key"].startswith("Secret, uniform, and used for nothing else")


def test_calls_that_pass_their_options_on_take_the_same_ones():
    def options(name):
        return {each.name: each.default for each in signature_of(THINGS[name]).parameters.values()}

    side, terms = options("Side"), {"entropy_bits", "epsilon_pa", "leak_budget", "protocol"}
    assert options("distil").keys() ^ side.keys() == {"alice", "bob", "role", "bits"}
    assert options("distil").keys() - options("reconcile").keys() == terms
    for name in "reconcile", "distil":
        assert all(
            side[each] == value for each, value in options(name).items() if value is not inspect._empty
        )
    for name in NEED_DAEMONS:
        if name.startswith("Client"):
            assert options(name) == options(f"Async{name}")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "name", [name for name, thing in THINGS.items() if ">>>" in thing.__doc__ and name not in NEED_DAEMONS]
)
def test_the_example(name):
    run_example(name)


def test_the_reference_page_is_current():
    assert PAGE.read_text() == page(), "run: python scripts/reference.py"
