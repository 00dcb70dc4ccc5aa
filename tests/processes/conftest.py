import pytest

from keymend.lab.local_pair import LocalPair
from tests.processes import forking


@pytest.fixture(scope="session", autouse=True)
def forked_daemons():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(LocalPair, "launch", forking.launch)
        yield
