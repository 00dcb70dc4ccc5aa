"""The tutorial's plot, from its own code."""

import asyncio
import re
import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks.pages import ROOT
from benchmarks.run import Run, Tables
from keymend.lab.local_pair import LocalPair


async def follow(folder: Path) -> None:
    script = "\n".join(re.findall("```python\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL))
    async with LocalPair(wegman_carter=True) as pair:
        (folder / "sites").symlink_to(pair.directory)
        reader = await asyncio.create_subprocess_exec(sys.executable, "-c", script, cwd=folder)
        assert await reader.wait() == 0


def measure(run: Run) -> Tables:
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(follow(Path(folder)))
        shutil.copy(Path(folder, "tutorial.png"), run.folder)
    return {}
