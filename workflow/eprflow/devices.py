"""Which GPUs there are, whether JAX can use them, and which of them a job may have."""

import contextlib
import functools
import importlib.util
import os
import shutil
import subprocess
import time
from pathlib import Path

DEVICE_FOLDER = Path("/dev")
WSL_TOOLS = "/usr/lib/wsl/lib"
GPU_LOCKS = Path(".snakemake/eprflow/gpus")

_held: list[object] = []  # a card is this process's for as long as its lock lives


@functools.cache
def _listed_by_driver(path: str) -> int:
    """Count the cards that nvidia-smi lists. WSL2 has that program, but no device files."""
    if not (program := shutil.which("nvidia-smi", path=path)):
        return 0
    try:
        listing = subprocess.run([program, "-L"], capture_output=True, text=True, timeout=20).stdout
    except (OSError, subprocess.TimeoutExpired):
        return 0
    return sum(line.startswith("GPU ") for line in listing.splitlines())


def visible_gpus() -> list[str]:
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    if listed is not None:
        return [name for name in listed.replace(" ", "").split(",") if name not in ("", "-1", "NoDevFiles")]
    path = os.pathsep.join([os.environ.get("PATH", ""), WSL_TOOLS])
    count = len(list(DEVICE_FOLDER.glob("nvidia[0-9]*"))) or _listed_by_driver(path)
    return [str(number) for number in range(count)]


def jax_supports_gpus() -> bool:
    """Say whether a GPU plugin is installed, without loading JAX."""
    return importlib.util.find_spec("jax_plugins") is not None


def claim_gpus(count: int, scheduled: bool) -> list[str]:
    """Wait until `count` cards are free, and take them. A lock ends with its process, so a killed job frees its cards.

    If a cluster has `scheduled` the job and shows it no more cards than it needs, those are its own already.
    """
    devices = visible_gpus()
    if not devices or (scheduled and len(devices) <= count):
        return devices
    from filelock import FileLock, Timeout

    while True:
        claimed = []
        for index, device in enumerate(devices):
            lock = FileLock(GPU_LOCKS / f"{index}.lock", blocking=False)
            with contextlib.suppress(Timeout):
                lock.acquire()
                claimed.append((device, lock))
            if len(claimed) == min(count, len(devices)):
                _held.extend(lock for _, lock in claimed)
                return [device for device, _ in claimed]
        for _, lock in claimed:
            lock.release()
        time.sleep(1)


def why_unusable(claimed: list[str]) -> str | None:
    """Return the reason why this process cannot use its GPUs, or None if it can. This loads JAX."""
    if not claimed:
        return "none is visible to it; check CUDA_VISIBLE_DEVICES and the scheduler's settings"
    if not jax_supports_gpus():
        return "JAX has no GPU support there; install jax[cuda12]"
    import jax

    try:
        jax.devices("gpu")
    except RuntimeError as error:
        return f"JAX cannot start it ({error})"
    return None
