"""The decorators that compile the kernels, and the folder that caches the compiled code."""

import contextlib
import functools
import hashlib
import os
import tempfile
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

SOURCES = ("compiler", "normals", "cells", "kernels")


@functools.cache
def cache_folder() -> Path | None:
    """Return a writable folder that is named after the kernels' source, or None if there is none.

    Numba's cache goes by dates, and it misses edits to the files that a kernel calls into. A folder with this name can
    never hold the kernels of another version.
    """
    package = Path(__file__).parent
    source = b"".join((package / f"{name}.py").read_bytes() for name in SOURCES)
    name = f"kernels-{hashlib.sha256(source).hexdigest()[:16]}"
    in_home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "eprflow")
    chosen = [Path(folder)] if (folder := os.environ.get("NUMBA_CACHE_DIR")) else []
    for base in (*chosen, package / "__pycache__", in_home):
        with contextlib.suppress(OSError):
            Path(base, name).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=Path(base, name)).close()
            return Path(base, name)
    return None


def _compiler(**options: Any) -> Callable[[Any], Any]:
    def compile_lazily(function: Any) -> Any:
        config: Any = numba.config
        usual, folder = config.CACHE_DIR, cache_folder()
        config.CACHE_DIR = str(folder or usual)  # Numba reads this setting only while it wraps the function
        try:
            # No fast-math: results must not depend on which iterations the compiler happens to vectorise.
            return numba.njit(cache=folder is not None, error_model="numpy", **options)(function)
        finally:
            config.CACHE_DIR = usual

    return compile_lazily


kernel = _compiler(nogil=True)
inlined = _compiler(forceinline=True)
threaded = _compiler(nogil=True, parallel=True)
