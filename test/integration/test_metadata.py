"""The version is written in several files, which must agree with CMake's."""

import json
import re

from tools.cluster.system import REPOSITORY

VERSION = re.search(
    r"project\(geoshard VERSION (\S+)", (REPOSITORY / "CMakeLists.txt").read_text()
)[1]


def test_pgxn_metadata():
    meta = json.loads((REPOSITORY / "META.json").read_text())
    assert meta["version"] == VERSION
    controls = {path.name.split(".")[0] for path in REPOSITORY.glob("sql/*.control.in")}
    assert set(meta["provides"]) == controls
    for extension in meta["provides"].values():
        assert extension["version"] == meta["version"]
        assert (REPOSITORY / extension["file"]).is_file()


def test_debian_changelog():
    newest = re.match(r"geoshard \((.*?)\)", (REPOSITORY / "debian/changelog").read_text())
    assert newest[1] == VERSION
