"""Removing the locks of a killed run, where it is certain that nothing of that run is left.

Snakemake's locks are plain files, which outlive their owner. So a run and each of its jobs also hold a lock of the
kernel's, which ends with the process, and a local run signs Snakemake's locks with the name of its machine. Unsigned
locks are left alone, and so are those of another machine: jobs may still be queued or running there.
"""

import contextlib
import fcntl
import os
import shutil
import socket
from pathlib import Path

LOCKS, ALIVE = Path(".snakemake/locks"), Path(".snakemake/alive")
SIGNATURE = ".machine"


def _open() -> int:
    ALIVE.parent.mkdir(parents=True, exist_ok=True)
    return os.open(ALIVE, os.O_RDWR | os.O_CREAT, 0o666)


def hold() -> bool:
    """Show that this process is alive, for as long as it is. Some file systems cannot."""
    try:
        fcntl.flock(_open(), fcntl.LOCK_SH)
    except OSError:
        return False
    return True


def present() -> set[Path]:
    return set(LOCKS.glob("*.lock"))


def sign(own: set[Path]) -> None:
    for lock in own:
        lock.with_suffix(SIGNATURE).write_text(socket.gethostname())


def _is_signed_here(lock: Path) -> bool:
    signature = lock.with_suffix(SIGNATURE)
    return signature.exists() and signature.read_text() == socket.gethostname()


def remove_if_orphaned() -> bool:
    """Call it before `hold`. Says whether there were any, and they are gone now."""
    with contextlib.suppress(OSError), os.fdopen(_open()) as alive:
        fcntl.flock(alive, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if (locks := present()) and all(map(_is_signed_here, locks)):
            shutil.rmtree(LOCKS)
            LOCKS.mkdir()
            return True
    return False
