import pytest

from keymend.cli.flags import command, group
from keymend.cli.job import FileJob
from keymend.cli.options import BlockFlags, FileFlags


def _job_of(asked=group(BlockFlags), files=group(FileFlags)):
    return FileJob(asked, files, None)


@pytest.fixture(scope="session")
def job_with():
    """Gives the job that `keymend pair` makes of its flags."""
    return lambda flags: command(_job_of).main(flags, standalone_mode=False)
