"""The virtual environment of the peers and of SpatialBench's generator."""

import re
import sys
from pathlib import Path

from tools.cluster import system

HERE = Path(__file__).parent
_REQUIREMENTS = HERE / "requirements.txt"
_DIRECTORY = system.CACHE / "peers"


def pinned(package: str) -> str:
    """The version that we install."""
    return str(re.findall(rf"^{package}==(.*)", _REQUIREMENTS.read_text(), re.MULTILINE)[0])


def program(name: str) -> Path:
    """A command of the environment, which is made on first use."""
    installed = _DIRECTORY / _REQUIREMENTS.name
    if not installed.exists() or installed.read_bytes() != _REQUIREMENTS.read_bytes():
        print(f"Installing the peers (once, into {_DIRECTORY})", flush=True)
        system.run([sys.executable, "-m", "venv", "--clear", _DIRECTORY])
        system.run([_DIRECTORY / "bin" / "pip", "install", "--requirement", _REQUIREMENTS])
        installed.write_bytes(_REQUIREMENTS.read_bytes())
    return _DIRECTORY / "bin" / name


def convert(source: Path, target: Path, *columns: str) -> None:
    """From Parquet to CSV or, given a "name type" for each column, the other way."""
    system.run([program("python"), HERE / "convert.py", source, target, *columns])
