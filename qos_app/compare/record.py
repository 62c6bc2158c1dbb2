"""The record from which a comparison is repeated, and the folder that holds its results."""

import hashlib
import json
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, timezone
from importlib import metadata
from itertools import count
from pathlib import Path
from typing import Any

from qos_app.errors import InputError
from qos_app.formats.text import MIB, read_text

_PACKAGES = ("qos-app", "numpy", "networkx", "numba", "highspy", "topohub", "ryu", "os-ken")
_OURS = (
    *("summary.csv", "runs.csv", "requests.csv", "table.txt", "record.json"),
    *("comparison.png", "delay.png", "paper-figures", "input-copies"),
)


class Record:
    """Made before the runs, so that it holds the files as they were used."""

    def __init__(self, arguments: list[str], files: Iterable[str]) -> None:
        self.arguments = arguments
        self._files = {file: Path(file).read_bytes() for file in files if os.path.isfile(file)}
        self._began = datetime.now(timezone.utc).isoformat(timespec="seconds")

    def write(self, folder: Path, derived: dict[str, Any]) -> None:
        record = {
            "command": shlex.join(["qos-app", "compare", *self.arguments]),
            "arguments": self.arguments,
            "folder": os.getcwd(),
            "began": self._began,
            "derived": derived,
            "sha256": {file: _digest(data) for file, data in self._files.items()},
            "versions": _versions(),
            "machine": {"system": platform.platform(), "processors": os.cpu_count()},
        }
        (folder / "record.json").write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
        for file, data in self._files.items():
            (folder / "input-copies").mkdir(exist_ok=True)
            copy = folder / "input-copies" / Path(file).name
            (
                copy.with_name(f"{_digest(data)[:8]}-{copy.name}") if copy.exists() else copy
            ).write_bytes(data)


def read_record(path: Path) -> tuple[list[str], list[str]]:
    """Return its arguments, and a warning for each file or version that has changed since."""
    file = path / "record.json" if path.is_dir() else path
    try:
        record = json.loads(read_text(file, MIB))
        arguments = [str(word) for word in record["arguments"]]
        digests, versions = dict(record["sha256"]), dict(record["versions"])
    except InputError:
        raise
    except (ValueError, LookupError, TypeError):
        raise InputError(f"{file} is not the record of a comparison") from None
    copies = file.parent / "input-copies"
    changes = [
        f"{name} is not as it was; the one that was used is in {copies}"
        for name, digest in digests.items()
        if not os.path.isfile(name) or _digest(Path(name).read_bytes()) != digest
    ]
    changes += [
        f"{name} was {versions[name]}, and is {version}"
        for name, version in _versions().items()
        if versions.get(name, version) != version
    ]
    return arguments, changes


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """Make the folder. Under sudo, what is new in it then belongs to the user and not to root."""
    try:
        before = {folder, *folder.rglob("*"), *folder.parents} if folder.exists() else set()
        before |= {parent for parent in folder.parents if parent.exists()}
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        yield
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    with suppress(KeyError, ValueError, OSError):
        owner = int(os.environ["SUDO_UID"]), int(os.environ["SUDO_GID"])
        for path in {folder, *folder.rglob("*"), *folder.parents} - before:
            os.lchown(path, *owner)


def set_aside(folder: Path) -> Path | None:
    """Move the results of an earlier comparison to a folder of their own, and return that."""
    if not (earlier := [folder / name for name in _OURS if os.path.lexists(folder / name)]):
        return None
    kept = next(path for n in count(1) if not os.path.lexists(path := folder / f"earlier-{n}"))
    kept.mkdir()
    for path in earlier:
        shutil.move(path, kept)
    return kept


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    with suppress(OSError, IndexError):
        said = subprocess.run(["ovs-vsctl", "--version"], capture_output=True, text=True).stdout
        versions["openvswitch"] = said.splitlines()[0].split()[-1]
    return versions
