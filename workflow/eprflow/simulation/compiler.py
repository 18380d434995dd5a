"""How the kernels are compiled."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np

# Numba widens integer arithmetic to 64 bits unless each result is cast back.
f32: Any = np.float32
i32: Any = np.int32
u32: Any = np.uint32
i64: Any = np.int64
u64: Any = np.uint64

# No fast-math: results must not depend on which iterations the compiler happens to vectorise.
kernel: Callable[[Any], Any] = numba.njit(cache=True, error_model="numpy", nogil=True)
inlined: Callable[[Any], Any] = numba.njit(cache=True, error_model="numpy", forceinline=True)
threaded: Callable[[Any], Any] = numba.njit(cache=True, error_model="numpy", nogil=True, parallel=True)


def _drop_stale_kernels() -> None:
    """Numba's cache notices an edit to a kernel's own file, but not to the files that it calls into."""
    folder = Path(__file__).parent
    newest = max((folder / f"{name}.py").stat().st_mtime for name in ("normals", "cells", "kernels", "verlet"))
    for index in folder.glob("__pycache__/*.nbi"):
        with contextlib.suppress(OSError):
            if index.stat().st_mtime < newest:
                index.unlink()


_drop_stale_kernels()
