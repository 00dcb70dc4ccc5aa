import shutil

import pytest

from keymend.bob.cluster.security import require_own_authority
from keymend.common.errors import SetupError
from keymend.sites import Ports, complete_sites, create_sites


def files_of(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_cluster_may_not_trust_the_sites_authority(tmp_path):
    create_sites(tmp_path, Ports(*range(1, 6)))
    cluster, sites_ca = tmp_path / "bob/cluster", (tmp_path / "bob/ca.pem").read_bytes()
    require_own_authority(cluster, sites_ca)
    with (cluster / "ca.pem").open("ab") as bundle:
        bundle.write(sites_ca)
    with pytest.raises(SetupError, match="CA of its own"):
        require_own_authority(cluster, sites_ca)


def test_sites_of_an_earlier_release_gain_the_clusters_folder_and_nothing_else(tmp_path):
    create_sites(tmp_path, Ports(*range(1, 6)))
    shutil.rmtree(cluster := tmp_path / "bob/cluster")
    before = files_of(tmp_path)
    complete_sites(tmp_path)
    added = files_of(cluster)
    complete_sites(tmp_path)
    assert files_of(tmp_path) == before | added and (cluster / "cluster.key").stat().st_mode & 0o777 == 0o600
