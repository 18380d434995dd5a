"""Compiling a network's functions, and sharing the programs between the jobs of a run.

JAX's own cache finds a program by its traced code, so each job would first spend seconds on tracing the network again.
Here a program is found by what decides that code: the function, the shapes and the static parts of its arguments, the
source of eprflow, the libraries and the processor. Only jobs on the CPU share programs, and only if every static part
is of a class that this key covers. In all other cases, as in a notebook, JAX traces as usual.
"""

import contextlib
import functools
import hashlib
import io
import math
import os
import pickle
import tempfile
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from eprflow import runtime
from eprflow.models import native
from eprflow.physics.tracing import in_full_precision

WORTH_CACHING = "jax_persistent_cache_min_compile_time_secs"  # an option of JAX's
COVERED = {"eprflow", "equinox", "jax", "jaxlib", "numpy", "builtins"}  # the packages whose code the key pins down


class _Describer(pickle.Pickler):
    """Writes the static parts of arguments. It refuses the user's own functions and classes, whose code may change."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True  # equal values then give equal bytes, whether or not they are one object

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type | types.FunctionType) and value.__module__.partition(".")[0] not in COVERED:
            raise pickle.PicklingError(f"{value} is not a part of eprflow")
        return NotImplemented


@functools.cache
def _circumstances() -> bytes:
    """Return a digest of all that decides a program besides its function and arguments."""
    digest = hashlib.sha256()
    for source in sorted(Path(runtime.__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    versions = [package.__version__ for package in (jax, jaxlib, eqx, np)]
    options = sorted(pair for pair in os.environ.items() if pair[0].startswith(("JAX_", "XLA_", "PJRT_")))
    digest.update(repr([versions, options, native.compiler_options(), native.host()]).encode())
    return digest.digest()


def _file_for(function: Callable[..., Any], signature: tuple) -> Path | None:
    """Return the file that holds this program or will hold it, or None if it cannot be shared."""
    if not (folder := os.environ.get(runtime.PROGRAMS)) or jax.default_backend() != "cpu":
        return None
    description = io.BytesIO()
    try:
        _Describer(description).dump((function.__module__, function.__qualname__, signature))
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None
    return Path(folder, f"program-{hashlib.sha256(_circumstances() + description.getvalue()).hexdigest()}")


def _read(file: Path) -> Callable[..., Any] | None:
    try:
        kernels, (code, inputs, outputs) = pickle.loads(file.read_bytes())
        for kernel in kernels:
            native.register(*kernel)
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=jax.local_devices()[:1]
        )
    except Exception:  # the file is missing or damaged, so the program is made again
        return None


def _write(program: Any, file: Path) -> None:
    content = pickle.dumps((native.kernels(), serialize_executable.serialize(program)))
    with contextlib.suppress(OSError):  # a program that cannot be kept still runs
        file.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=file.parent, delete=False) as draft:  # another job may write it too
            draft.write(content)
        Path(draft.name).replace(file)


def _compiled_afresh(function: Callable[..., Any], shapes: tuple) -> Any:
    """Compile without JAX's own cache, since a program from there loses its machine code when it is stored again.

    That cache goes by a function's name too, and nothing is ever written to it under the name below.
    """

    def shared_between_jobs(*arrays: Any) -> Any:
        return function(*arrays)

    jitted = jax.jit(shared_between_jobs, compiler_options=native.compiler_options())
    usual = getattr(jax.config, WORTH_CACHING)
    jax.config.update(WORTH_CACHING, math.inf)
    try:
        return jitted.lower(*(jax.ShapeDtypeStruct(*shape) for shape in shapes)).compile()
    finally:
        jax.config.update(WORTH_CACHING, usual)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function in full precision, as `eqx.filter_jit` does: all but the arrays among its arguments is static.

    No device is opened until the first call.
    """

    @functools.cache
    def program(structure: Any, static: tuple, shapes: tuple) -> Callable[..., Any]:
        @in_full_precision
        def of_arrays(*arrays: Any) -> Any:
            given = iter(arrays)
            return function(*structure.unflatten([next(given) if leaf is None else leaf for leaf in static]))

        if (file := _file_for(function, (structure, static, shapes))) is None:
            return jax.jit(of_arrays, compiler_options=native.compiler_options())
        if (shared := _read(file)) is None:
            shared = _compiled_afresh(of_arrays, shapes)
            _write(shared, file)
        return shared

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
        static = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        return program(structure, static, tuple((array.shape, array.dtype) for array in arrays))(*arrays)

    return run
