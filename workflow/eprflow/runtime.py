"""Keeping a process to the cores and devices that it was given. Call `configure` before JAX is imported."""

import contextlib
import ctypes
import fcntl
import os
import time
from pathlib import Path
from typing import IO

_held: list[IO[str]] = []  # a device is ours while its lock file stays open


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):  # a container's quota
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores, max(round(quota / period), 1))
    return cores


def visible_gpus() -> list[str]:
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    if listed is None:
        return [str(i) for i, _ in enumerate(Path("/dev").glob("nvidia[0-9]*"))]
    return [name for name in listed.replace(" ", "").split(",") if name not in ("", "-1", "NoDevFiles")]


def claim_gpus(count: int, locks: Path) -> list[str]:
    """Devices that no other job here holds. Locks die with their process, so a killed job frees its own."""
    devices = visible_gpus()
    if len(devices) <= count:  # a scheduler has already chosen
        return devices
    locks.mkdir(parents=True, exist_ok=True)
    while True:
        claimed = {}
        for index, device in enumerate(devices):
            file = (locks / f"{index}.lock").open("w")
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                claimed[device] = file
            except BlockingIOError:
                file.close()
            if len(claimed) == count:
                _held.extend(claimed.values())
                return list(claimed)
        for file in claimed.values():
            file.close()
        time.sleep(1)


def configure(threads: int, gpus: int = 0, state: Path = Path(".snakemake")) -> list[str]:
    """Limit thread pools, take `gpus` devices, and share compiled code between jobs. Returns the devices."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS", "PJRT_NPROC"):
        os.environ[name] = str(threads)
    devices = claim_gpus(gpus, state / "gpus") if gpus else []
    os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(devices)
    if not devices:
        os.environ["JAX_PLATFORMS"] = "cpu"
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str((state / "compiled").resolve()))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    _keep_freed_memory()
    return devices


def _keep_freed_memory() -> None:
    """XLA allocates its scratch space on every call. Fresh pages from glibc each time would halve its speed."""
    trim_threshold, mmap_max, arena_max = -1, -4, -8
    with contextlib.suppress(OSError, AttributeError):
        for option, value in ((trim_threshold, 2**30), (mmap_max, 0), (arena_max, 1)):
            ctypes.CDLL("libc.so.6").mallopt(option, value)
