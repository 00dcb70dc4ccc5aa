import pytest

from keymend import Decoder


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("matrices") / "matrix"

    def read(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Decoder(path)

    return read
