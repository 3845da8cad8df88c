"""Installations of two releases in a row, for the upgrade test."""

import re

from tools.cluster import installation, system
from tools.cluster.installation import pg_config
from tools.cluster.system import CACHE, REPOSITORY

# What a made-up release changes, to ask of the code what a real update script would.
REHEARSED_CHANGES = {
    "geoshard": """
        ALTER TABLE geoshard_internal.distributed_table ADD rehearsed boolean;
        CREATE INDEX rehearsed_idx ON geoshard_internal.fragment (storage);
        CREATE TABLE geoshard_internal.scaffold ();
        DROP TABLE geoshard_internal.scaffold;
        DROP VIEW geoshard.functions;
        CREATE VIEW geoshard.functions AS TABLE geoshard_internal.distributed_function;
    """,
    "geoshard_node": """
        ALTER TABLE geoshard_node.global_index ADD rehearsed boolean;
        CREATE FUNCTION geoshard_node.rehearsed() RETURNS integer RETURN 1;
    """
    + (REPOSITORY / "sql/geoshard_node/99_privileges.sql").read_text(),
}


def _directory(binaries, item):
    """Where the installation with these binaries has what pg_config calls `item`."""
    root = binaries.parents[len(pg_config("bindir").parts) - 2]
    return root / pg_config(item).relative_to("/")


def version_of(binaries):
    control = (_directory(binaries, "sharedir") / "extension/geoshard.control").read_text()
    return re.search(r"default_version = '(.*)'", control)[1]


def build_previous_release(version):
    """The build directory of the last tagged release before `version`, if there is one."""
    if not (REPOSITORY / ".git").exists():
        return None
    git = ["git", "-C", REPOSITORY]
    tags = system.run([*git, "tag", "--merged", "HEAD", "--sort=-version:refname", "-l", "v[0-9]*"])
    tag = next((tag for tag in tags.split() if tag != f"v{version}"), None)
    if tag is None:
        return None
    source = CACHE / f"release-{tag}"
    if not source.exists():
        system.run([*git, "clone", "--quiet", f"--branch={tag}", ".", source])
    system.run(["make", "-C", source, "BUILD=build"])
    return source / "build"


def invent_next_release(binaries, root):
    """Install under `root` the same code as a later version, and return its binaries."""
    old = version_of(binaries)
    new = old[:-1] + str((int(old[-1]) + 1) % 10)
    invented = installation.mirror(root)
    for name, changes in REHEARSED_CHANGES.items():
        library = (_directory(binaries, "pkglibdir") / f"{name}.so").read_bytes()
        marks = [f"geoshard release {version}\0".encode() for version in (old, new)]
        assert marks[0] in library
        (_directory(invented, "pkglibdir") / f"{name}.so").write_bytes(library.replace(*marks))

        source, target = (_directory(b, "sharedir") / "extension" for b in (binaries, invented))
        control = (source / f"{name}.control").read_text()
        (target / f"{name}.control").write_text(control.replace(f"'{old}'", f"'{new}'"))
        (target / f"{name}--{old}--{new}.sql").write_text(changes)
        script = (source / f"{name}--{old}.sql").read_text()
        (target / f"{name}--{new}.sql").write_text(script + changes)
    for file in root.rglob("geoshard*"):
        file.chmod(0o644)
    return invented
