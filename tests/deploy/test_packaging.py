"""What git, a source archive and a zip of the repository carry."""

import shutil
import subprocess
import sys
import tarfile
import zipfile

import pytest

from keymend import sites
from tests.conftest import ROOT

pytestmark = pytest.mark.processes

FOLDERS = "alice", "bob", "common", "keymend"
FILES = "pyproject.toml", "CMakeLists.txt", "README.md", ".gitignore"


@pytest.fixture
def clone(tmp_path):
    for name in FOLDERS:
        shutil.copytree(
            ROOT / name, tmp_path / name, symlinks=True, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in FILES:
        shutil.copy(ROOT / name, tmp_path)
    return tmp_path


def build(clone, hook, settings):
    code = f"from scikit_build_core import build; build.{hook}('dist', {settings})"
    subprocess.run([sys.executable, "-P", "-c", code], cwd=clone, check=True, capture_output=True)
    (built,) = (clone / "dist").iterdir()
    return built


def make_secrets(clone):
    for place in "sites", "lab link", "keymend/trial", "tests/mine":
        sites.create_sites(clone / place, sites.Ports(*range(1, 6)))


def secret(name):
    return name.endswith((".key", ".pem", "keymend.toml")) or "sqlite3" in name


def test_sites_made_in_a_clone_stay_out_of_the_source_archive(clone):
    make_secrets(clone)
    with tarfile.open(build(clone, "build_sdist", {})) as archive:
        names = archive.getnames()
    assert any(name.endswith("common/native/ldpc/kernel.cpp") for name in names) and not [
        *filter(secret, names)
    ]


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_sites_stay_out_of_any_git_repository(clone):
    (clone / ".gitignore").unlink()
    make_secrets(clone)
    subprocess.run(["git", "init", "-q"], cwd=clone, check=True)
    names = subprocess.check_output(
        ["git", "ls-files", "-z", "--others", "--exclude-standard"], cwd=clone, text=True
    )
    assert "alice/daemon.py" in names and not [*filter(secret, names.split("\0"))]


def test_a_wheel_from_a_zip_whose_links_became_text_files(clone):
    for name in FOLDERS[:3]:
        (clone / "keymend" / name).unlink()
        (clone / "keymend" / name).write_text(f"../{name}")
    make_secrets(clone)
    # Without the compiler, for speed; .ci/run compiles and runs what such a tree gives.
    names = zipfile.ZipFile(build(clone, "build_wheel", {"wheel.cmake": "false"})).namelist()
    assert {"keymend/alice/daemon.py", "keymend/common/ldpc/ensembles.json"} <= set(names)
    assert not {f"keymend/{name}" for name in FOLDERS} & set(names) and not [*filter(secret, names)]
