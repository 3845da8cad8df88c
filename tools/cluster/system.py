"""What the cluster needs from the operating system: an account, directories, ports, processes."""

import contextlib
import os
import pwd
import random
import shutil
import socket
import stat
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

REPOSITORY = Path(__file__).resolve().parents[2]
CACHE = REPOSITORY / ".cache"

# Below the ephemeral range, so that no outgoing connection takes the port of a stopped server.
_PORTS = range(20000, 32768)
# The path of a Unix socket has room for about a hundred bytes.
_LONGEST_PARENT = 40

T = TypeVar("T")


class ClusterError(Exception):
    """A failure with a message that is fit to show without a traceback."""


def wait_until(condition: Callable[[], T], what: str = "a condition", timeout: float = 60) -> T:
    """Poll until `condition` returns something true, and return that."""
    deadline = time.monotonic() + timeout
    pause = 0.005
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise ClusterError(f"waited {timeout:g} s for {what}")
        time.sleep(pause)
        pause = min(pause * 1.5, 0.1)
    return result


def clean_environment() -> dict[str, str]:
    """The environment without anything that could redirect or translate PostgreSQL's programs."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("PG", "LC_", "LANG", "PSQL"))}
    return kept | {"LC_ALL": "C.UTF-8"}


def server_account() -> dict[str, Any]:
    """Arguments for subprocess. PostgreSQL refuses to run as root."""
    if os.geteuid() != 0:
        return {}
    account = pwd.getpwnam("nobody")
    return {"user": account.pw_uid, "group": account.pw_gid, "extra_groups": []}


def give_to_server(directory: Path) -> None:
    """Make `directory` private to the account that runs servers."""
    directory.chmod(0o700)
    if account := server_account():
        # The top comes last: until then the account cannot enter and swap a file for a link.
        for path in (*directory.rglob("*"), directory):
            os.chown(path, account["user"], account["group"], follow_symlinks=False)


def make_directory(path: Path) -> None:
    """Create a directory and its parents, open to the servers whatever the umask."""
    if not path.is_dir():
        make_directory(path.parent)
        path.mkdir()
        path.chmod(0o755)


def make_private_directory() -> Path:
    """A new temporary directory that only this user and the servers' account can enter."""
    account = server_account()
    parent = Path(tempfile.gettempdir()).resolve()
    open_to_all = all(path.stat().st_mode & stat.S_IXOTH for path in (parent, *parent.parents))
    if len(bytes(parent)) > _LONGEST_PARENT or (account and not open_to_all):
        parent = Path("/tmp")
    directory = Path(tempfile.mkdtemp(prefix="geoshard-", dir=parent))
    if account:
        shutil.chown(directory, group=account["group"])
        directory.chmod(0o750)
    return directory


def free_port() -> int:
    for port in random.SystemRandom().sample(_PORTS, 100):
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    raise ClusterError("found no free port on 127.0.0.1")


def run(command: Sequence[str | Path], **options: Any) -> str:
    """Run a program and return its output; on failure raise what it said."""
    options.setdefault("env", clean_environment())
    try:
        done = subprocess.run(
            command, capture_output=True, encoding="utf-8", check=False, **options
        )
    except OSError as error:
        raise ClusterError(f"cannot run {command[0]}: {error.strerror}") from None
    if done.returncode != 0:
        raise ClusterError(f"{Path(command[0]).name} failed: {done.stderr.strip()}")
    return str(done.stdout)


def _status(pid: int) -> list[str] | None:
    """The fields of /proc/PID/stat from the state on, or None once the process has ended."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].decode().split()
    except OSError:
        return None
    return fields if fields and fields[0] != "Z" else None


@dataclass(frozen=True)
class Process:
    """A process, known by its start time too, so that a reused id is never signalled."""

    pid: int
    started: str

    @classmethod
    def of(cls, pid: int) -> "Process":
        status = _status(pid)
        return cls(pid, status[19] if status else "")

    def is_alive(self) -> bool:
        status = _status(self.pid)
        return status is not None and status[19] == self.started

    def signal(self, number: int) -> None:
        if self.is_alive():
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def children(self) -> list["Process"]:
        if not self.is_alive():
            return []
        pids = (int(name) for name in os.listdir("/proc") if name.isdigit())
        return [Process.of(p) for p in pids if (s := _status(p)) and int(s[1]) == self.pid]
