"""Keeping a process to the cores and devices that it was given. Call `configure` before JAX is imported."""

import atexit
import contextlib
import ctypes
import gc
import os
from pathlib import Path

from eprflow.devices import claim_gpus

COMPILED_CODE = Path(".snakemake/compiled")
PROGRAMS = "EPRFLOW_PROGRAMS"  # the environment variable that names the folder in which jobs share their programs
UNOPTIMISED = "EPRFLOW_UNOPTIMISED"  # the one that is set where the config says `optimise_code: false`


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):  # a container's quota
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores, max(round(quota / period), 1))
    return cores


def limit_threads(threads: int) -> None:
    """Set the size of the numerical libraries' thread pools. Call it before NumPy is imported."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS", "PJRT_NPROC"):
        os.environ[name] = str(threads)


def configure(threads: int, gpus: int = 0, scheduled: bool = False, optimise_code: bool = True) -> list[str]:
    """Limit thread pools, take `gpus` devices, and share compiled code between jobs. Returns the devices."""
    os.environ[UNOPTIMISED] = "" if optimise_code else "1"
    limit_threads(threads)
    devices = claim_gpus(gpus, scheduled) if gpus else []
    os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(devices)
    if not devices:
        os.environ["JAX_PLATFORMS"] = "cpu"
    # JAX would otherwise take three quarters of a card at once, and a second job on it would fail.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(COMPILED_CODE.resolve()))
    os.environ[PROGRAMS] = os.environ["JAX_COMPILATION_CACHE_DIR"]
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    keep_freed_memory()
    collect_less()
    return devices


def collect_less() -> None:
    """Collect garbage less often. Imports and tracing make many lasting objects, and sweeping them slows short jobs."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def keep_freed_memory() -> None:
    """Tell glibc, where there is one, to keep freed memory. Fresh pages for every call would halve XLA's speed."""
    trim_threshold, mmap_max, arena_max = -1, -4, -8
    with contextlib.suppress(OSError, AttributeError):
        for option, value in ((trim_threshold, 2**30), (mmap_max, 0), (arena_max, 1)):
            ctypes.CDLL("libc.so.6").mallopt(option, value)
