"""Digests of what a file or a folder holds, which depend on neither its name nor its dates."""

import contextlib
import hashlib
import json
import os
import time
from pathlib import Path

from eprflow.storage.atomic import replacing

LENGTH = 32
WORTH_CACHING = 2**20  # bytes
COARSEST_CLOCK = 2 * 10**9  # nanoseconds: within one tick, a file could change without its dates doing so
DROPPINGS = (".snakemake_timestamp", ".DS_Store")  # files that other programs leave in a folder
# These attributes do not make one store differ from another.
BOOKKEEPING = ("eprflow_version", "format_version", "fingerprint")
# These say who wrote imported data, in which units and under which names. They change no number,
# and stores before 0.6.0 lack them.
LABELS = ("program", "length_unit", "time_unit", "time_unit_is_frame", "time_unit_is_timestep", "replica_names")


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    files = (Path(folder, name) for folder, _, names in os.walk(path, followlinks=True) for name in names)
    return sorted(file for file in files if file.name not in DROPPINGS)


def _of_file(file: Path, root: Path, ignored: tuple[str, ...]) -> str:
    if file == root / "zarr.json":
        with contextlib.suppress(ValueError, KeyError):
            attributes = json.loads(file.read_bytes())["attributes"]
            return json.dumps({key: value for key, value in attributes.items() if key not in ignored}, sort_keys=True)
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _short(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:LENGTH]


def digest(path: str | Path, cache: Path | None = None, ignored: tuple[str, ...] = BOOKKEEPING) -> str:
    """Return a short digest of a file or a folder. With a `cache`, large files are read again only if touched.

    The `ignored` attributes of a store have no part in the digest.
    """
    root = Path(path)
    files = {str(file.relative_to(root)): file for file in _files(root)}
    stats = [file.stat() for file in files.values()]
    # The time of the last change, unlike that of the last modification, cannot be set back.
    signature = [[s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns] for s in stats]
    settled = all(time.time_ns() - s.st_ctime_ns > COARSEST_CLOCK for s in stats)
    worth_it = settled and sum(s.st_size for s in stats) > WORTH_CACHING
    entry = cache / _short([list(files), signature, ignored]) if cache and worth_it else None
    if entry and entry.exists() and len(known := entry.read_text()) == LENGTH:  # another job may be writing it
        return known
    value = _short([[name, _of_file(file, root, ignored)] for name, file in files.items()])
    if entry:
        with contextlib.suppress(OSError), replacing(entry) as temporary:  # the folder may be read-only
            temporary.write_text(value)
    return value
