"""Which GPUs there are, whether JAX can use them, and which of them a job may have."""

import fcntl
import functools
import importlib.util
import os
import shutil
import subprocess
import time
from pathlib import Path
from typing import IO

DEVICE_FOLDER = Path("/dev")
WSL_TOOLS = "/usr/lib/wsl/lib"
UNUSED = "was given a GPU, but runs on the CPU"  # in a job's log

_held: list[IO[str]] = []  # a device is ours while its lock file stays open


@functools.cache
def _listed_by_driver(path: str) -> int:
    """WSL2 has no device files, but has nvidia-smi."""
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
    """Whether a GPU plugin is installed, told without loading JAX."""
    return importlib.util.find_spec("jax_plugins") is not None


def claim_gpus(count: int, locks: Path, wait: bool = True) -> list[str]:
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
        if not wait:
            return []
        time.sleep(1)


def why_unusable(claimed: list[str]) -> str | None:
    """What keeps this process from the GPUs that it was given, if anything. It loads JAX to find out."""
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
