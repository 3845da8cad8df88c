"""One PostgreSQL server in a directory of its own."""

import contextlib
import json
import os
import re
import shutil
import signal
import subprocess
from collections.abc import Mapping
from pathlib import Path

from tools.cluster import system
from tools.cluster.installation import DATABASE, SUPERUSER
from tools.cluster.system import ClusterError, Process, wait_until

Settings = Mapping[str, str | int | float]

_STOP_SIGNALS = {"smart": signal.SIGTERM, "fast": signal.SIGINT, "immediate": signal.SIGQUIT}
_CRASH = re.compile(
    r"^TRAP: .*|^.*\] (?:PANIC: |LOG: .*was terminated by signal"
    r"|LOG: +terminating any other active server processes).*",
    re.MULTILINE,
)


def _quoted(value: object) -> str:
    """Quoting that both postgresql.conf and connection strings accept."""
    return "'" + str(value).replace("\\", "\\\\").replace("'", "\\'") + "'"


def _conninfo(parameters: Mapping[str, object]) -> str:
    return " ".join(
        f"{key}={value if re.fullmatch(r'[-./_0-9A-Za-z]+', str(value)) else _quoted(value)}"
        for key, value in parameters.items()
    )


class Server:
    """All state is in files, so another process can take over a running server.

    Loopback needs a password, since every local user can reach it. The Unix socket trusts any
    role, and lies in the private data directory.
    """

    def __init__(self, directory: Path, binaries: Path, password: str) -> None:
        self.name = directory.name
        self.directory = directory
        self.data = directory / "data"
        self.log_path = directory / "log"
        self.binaries = binaries
        self.password = password
        self._settings_path = directory / "settings.json"
        self._process_path = directory / "process.json"
        self._child: subprocess.Popen[bytes] | None = None
        self._log_checked = 0

    def __repr__(self) -> str:
        return f"<Server {self.name}>"

    def create(self, template: Path, settings: Settings) -> None:
        """Copy the data directory `template` and start on a free port."""
        system.make_directory(self.directory)
        shutil.copytree(template, self.data, symlinks=True)
        system.give_to_server(self.data)
        self._settings_path.write_text("{}")
        self.configure(
            {
                "cluster_name": self.name,
                "listen_addresses": "127.0.0.1",
                "unix_socket_directories": str(self.data),
                **settings,
            }
        )
        # Another program may take a port between our probe and the server's bind.
        for attempts_left in reversed(range(5)):
            self.configure({"port": system.free_port()})
            try:
                self.start()
                break
            except ClusterError as error:
                if not attempts_left or "could not bind" not in str(error):
                    raise
        if not (self.data / "standby.signal").exists():
            self.psql(f"ALTER ROLE {SUPERUSER} PASSWORD '{self.password}'")

    @property
    def settings(self) -> Settings:
        return dict(json.loads(self._settings_path.read_text()))

    @property
    def port(self) -> int:
        return int(self.settings["port"])

    def configure(self, settings: Settings) -> None:
        """Change settings, with effect from the next start or reload."""
        merged = {**self.settings, **settings}
        self._settings_path.write_text(json.dumps(merged))
        file = self.directory / "postgresql.conf"
        file.write_text("".join(f"{key} = {_quoted(value)}\n" for key, value in merged.items()))
        file.chmod(0o644)

    def conninfo(self, **overrides: object) -> str:
        """A connection string for the superuser on loopback, password included."""
        address = {"host": "127.0.0.1", "port": self.port, "dbname": DATABASE}
        return _conninfo({**address, "user": SUPERUSER, "password": self.password, **overrides})

    def socket_conninfo(self, **overrides: object) -> str:
        """A connection string for the Unix socket, where no role needs a password."""
        address = {"host": self.data, "port": self.port, "dbname": DATABASE}
        return _conninfo({**address, "user": SUPERUSER, **overrides})

    def psql_command(self) -> list[str | Path]:
        """A psql that reads a script, stops at an error, and prints bare rows."""
        options = ("-XAtq", "-v", "ON_ERROR_STOP=1", "-d", self.socket_conninfo())
        return [self.binaries / "psql", *options]

    def psql(self, script: str, **variables: str) -> str:
        """Run a script, in which :'name' is a quoted variable, and return what it prints."""
        options = [f"--set={name}={value}" for name, value in variables.items()]
        return system.run([*self.psql_command(), *options], input=script).rstrip("\n")

    @property
    def postmaster(self) -> Process | None:
        """The process that was last started, unless it has been stopped on purpose."""
        if not self._process_path.exists():
            return None
        return Process(*json.loads(self._process_path.read_text()))

    def processes(self) -> list[Process]:
        """The postmaster and its children."""
        postmaster = self.postmaster
        return [postmaster, *postmaster.children()] if postmaster else []

    def is_running(self) -> bool:
        postmaster = self.postmaster
        return postmaster is not None and postmaster.is_alive()

    def start(self) -> None:
        if self.is_running():
            return
        configuration = f"--config_file={self.directory / 'postgresql.conf'}"
        with self.log_path.open("ab") as log:
            log_start = log.tell()
            self._child = child = subprocess.Popen(
                [self.binaries / "postgres", "-D", self.data, configuration],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=self.data,
                # libpq looks for certificates there, and fails if it may not.
                env=system.clean_environment() | {"HOME": str(self.data)},
                start_new_session=True,
                **system.server_account(),
            )
        self._process_path.write_text(json.dumps([child.pid, Process.of(child.pid).started]))
        wait_until(
            lambda: child.poll() is not None or self._is_ready(child.pid), f"{self.name} to start"
        )
        if child.returncode is not None:
            self._process_path.unlink()
            raise ClusterError(f"{self.name} did not start:\n{self.log(log_start)}")

    def stop(self, mode: str = "fast") -> None:
        """Shut down in one of pg_ctl's modes: smart, fast or immediate."""
        processes = self.processes()
        if processes:
            processes[0].signal(_STOP_SIGNALS[mode])
        self.resume()
        self._await_end(processes)

    def restart(self, settings: Settings | None = None) -> None:
        self.stop()
        self.configure(settings or {})
        self.start()

    def reload(self) -> None:
        if postmaster := self.postmaster:
            postmaster.signal(signal.SIGHUP)

    def kill(self) -> None:
        """End every process of the server with SIGKILL."""
        self.pause()
        processes = self.processes()
        for process in processes:
            process.signal(signal.SIGKILL)
        self._await_end(processes)

    def pause(self) -> None:
        """Make the server silent: its sockets stay open, and nothing answers."""
        if postmaster := self.postmaster:
            postmaster.signal(signal.SIGSTOP)  # First, so that it forks no more.
            for child in postmaster.children():
                child.signal(signal.SIGSTOP)

    def resume(self) -> None:
        for process in self.processes():
            process.signal(signal.SIGCONT)

    def log(self, start: int = 0) -> str:
        """The log from the byte offset `start` on."""
        with self.log_path.open("rb") as log:
            log.seek(start)
            return log.read().decode(errors="replace")

    def log_size(self) -> int:
        return self.log_path.stat().st_size

    def take_crashes(self) -> list[str]:
        """Signs of a crash since the last call. A test that causes one calls this to excuse it."""
        start, self._log_checked = self._log_checked, self.log_size()
        crashes: list[str] = _CRASH.findall(self.log(start))
        if self.postmaster and not self.is_running():
            crashes.append("the postmaster has died")
            self._await_end([])
        return crashes

    def _is_ready(self, pid: int) -> bool:
        try:
            lines = (self.data / "postmaster.pid").read_text().splitlines()
        except FileNotFoundError:
            return False
        return len(lines) > 7 and lines[0] == str(pid) and lines[7].strip() in ("ready", "standby")

    def _await_end(self, processes: list[Process]) -> None:
        wait_until(lambda: not any(p.is_alive() for p in processes), f"{self.name} to stop")
        if self._child:
            self._child.wait()
            self._child = None
        elif processes:
            # Perhaps started through another object; a zombie would keep its lock file valid.
            with contextlib.suppress(ChildProcessError):
                os.waitpid(processes[0].pid, os.WNOHANG)
        self._process_path.unlink(missing_ok=True)
