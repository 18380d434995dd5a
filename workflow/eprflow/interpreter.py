"""Fitting this Python to Snakemake: a name that a shell can be given unquoted, and less time spent on garbage."""

import atexit
import gc
import hashlib
import shlex
import shutil
import tempfile
from pathlib import Path

from eprflow.errors import EprflowError


def _is_plain(path: str | Path) -> bool:
    return not any(character.isspace() or character in "\"'\\$&;|<>()`*?[]{}#!" for character in str(path))


def plain_name(python: str, state: Path, shared: bool) -> str:
    """`python` itself, or a script that starts it. With `shared`, other machines must see that script too."""
    if _is_plain(python):
        return python
    folder = state.resolve()
    if not _is_plain(folder) and not shared:
        folder = Path(tempfile.mkdtemp(prefix="eprflow-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    if not _is_plain(folder):
        raise EprflowError(
            f"Snakemake cannot start jobs with {python} from {folder}, since both paths hold a space or a special"
            " character. Move the environment or the working directory"
        )
    script = folder / f"python-{hashlib.sha256(python.encode()).hexdigest()[:8]}"
    if not script.exists():
        folder.mkdir(parents=True, exist_ok=True)
        script.write_text(f'#!/bin/sh\nexec {shlex.quote(python)} "$@"\n')
        script.chmod(0o755)
    return str(script)


def collect_less() -> None:
    """Imports and tracing make many objects that live on. Sweeping them, and again at exit, slows short jobs."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
