import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("GRPC_VERBOSITY", "NONE")
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or a thousand interpreters would each compile keymend

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent


def pytest_addoption(parser):
    parser.addoption(
        "--fault-blocks", type=int, default=80, help="blocks in the fault test; the long run is 2700"
    )
    parser.addoption("--docker-host", metavar="URL", help="a Docker engine on which to run the Compose files")


def as_in_a_new_process():
    """Makes the library forget the bits that it has seen."""
    from keymend.library.ledger import ledger_of  # only once the variables above are set

    ledger_of.cache_clear()


@pytest.fixture(autouse=True)
def fresh_library():
    as_in_a_new_process()


@pytest.fixture(scope="module", autouse=True)
def forked_daemons(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.node.get_closest_marker("processes"):
            from tests.processes import forking

            patch.setattr(forking.LocalPair, "launch", forking.launch)
        yield


@pytest.fixture
def outside_data():
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the outside data, which is not part of the project, is absent")
    return folder
