"""Every work-around for a bug or a gap of Snakemake's. The rest of eprflow uses only its documented features."""

import atexit
import contextlib
import hashlib
import os
import shlex
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from eprflow.errors import EprflowError

PAIR_OPTIONS = (("--resources", "--res"), ("--config", "-C"))  # each takes NAME=VALUE pairs, under two names
FORCED = "EPRFLOW_FORCED"  # the environment variable that tells jobs what the user has forced
EVERYTHING, NOTHING = "--forceall", "none"


def _values(arguments: Sequence[str], names: Sequence[str]) -> range:
    """Return the places of the words that an option takes. As in Snakemake, only its last use counts."""
    arguments = arguments[: arguments.index("--")] if "--" in arguments else arguments
    uses = [place for place, word in enumerate(arguments) if word.partition("=")[0] in names]
    if not uses or arguments[uses[-1]] not in names:
        return range(0)
    later_options = (place for place in range(uses[-1] + 1, len(arguments)) if arguments[place].startswith("-"))
    return range(uses[-1] + 1, next(later_options, len(arguments)))


def targets_first(arguments: Sequence[str]) -> list[str]:
    """Move to the front the targets that follow the pairs of `--resources` or `--config`.

    The bug: those options take every word up to the next option, so Snakemake rejects `--resources gpu=1 all`.
    It rejects every command line that is changed here.
    """
    strays = [place for names in PAIR_OPTIONS for place in _values(arguments, names)[1:] if "=" not in arguments[place]]
    return [arguments[place] for place in strays] + [word for i, word in enumerate(arguments) if i not in strays]


def prepare() -> None:
    """Mend `sys.argv`, if this process is Snakemake. Snakemake imports our logger plugin before it parses them."""
    program = Path(sys.argv[0])
    if program.stem == "snakemake" or program.parts[-2:] == ("snakemake", "__main__.py"):
        sys.argv[1:] = targets_first(sys.argv[1:])


def main() -> None:
    """Run Snakemake. Version 0.1.0 installed a `snakemake` that calls this, and a checkout may still have it."""
    from snakemake import cli

    prepare()
    cli.main()


def _config_texts(arguments: Sequence[str]) -> Iterator[tuple[str, str | bytes]]:
    file_options = ("--configfile", "--configfiles")
    files = [arguments[place] for place in _values(arguments, file_options)]
    files += [value for name, _, value in (word.partition("=") for word in arguments) if name in file_options]
    yield from ((name, Path(name).read_bytes()) for name in files if Path(name).is_file())
    for pair in (arguments[place] for place in _values(arguments, PAIR_OPTIONS[1])):
        yield f"--config {pair[:20]}", pair.partition("=")[2]


def refuse_huge_configs() -> None:
    """Stop if the command line names a config whose YAML aliases expand hugely. Only eprflow's own console calls this.

    The bug: Snakemake expands them without limit, before the Snakefile can object.
    """
    import yaml

    from eprflow.config.aliases import TooLarge, require_modest

    for name, text in _config_texts(sys.argv[1:]):
        with contextlib.suppress(yaml.YAMLError):  # whoever reads the text next says what else is wrong with it
            try:
                require_modest(text)
            except TooLarge as error:
                sys.exit(f"The config is not valid:\n  {name}: {error}")


def _needs_quotes(path: str | Path) -> bool:
    return any(character.isspace() or character in "\"'\\$&;|<>()`*?[]{}#!" for character in str(path))


def plain_name(python: str, state: Path, shared: bool) -> str:
    """Return `python`, or a script that starts it and whose path needs no quotes. Other machines see it if `shared`.

    The bug: Snakemake puts the path of Python into its shell commands without quotes.
    """
    if not _needs_quotes(python):
        return python
    folder = state.resolve()
    if _needs_quotes(folder) and not shared:
        folder = Path(tempfile.mkdtemp(prefix="eprflow-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    if _needs_quotes(folder):
        raise EprflowError(
            f"Snakemake cannot start jobs with {python} from {folder}, since both paths hold a space or a special"
            " character. Move the environment or the working directory"
        )
    script = folder / f"python-{_digest(python)}"
    if not script.exists():
        folder.mkdir(parents=True, exist_ok=True)
        script.write_text(f'#!/bin/sh\nexec {shlex.quote(python)} "$@"\n')
        script.chmod(0o755)
    return str(script)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


class Invocation(NamedTuple):
    """How Snakemake was started."""

    is_main: bool  # this is the user's process, and not one that runs a single job on a cluster
    is_local: bool  # the jobs run on this machine
    uses_conda: bool
    overlays: list[Path]  # the files of `--configfile`
    overrides: dict[str, Any]  # the pairs of `--config`


def adapt_to(workflow: Any) -> Invocation:
    """Read how Snakemake was started, and give the jobs a Python that a shell can start.

    The gap: Snakemake documents no way for a Snakefile to learn where its jobs will run. The bug: its `config` takes
    a repeated key in silence, and reads 0100 as 64. So its settings are read here, and never changed.
    """
    is_local = not workflow.remote_exec and workflow.nodes is None
    sys.executable = plain_name(sys.executable, Path(".snakemake"), shared=not is_local)
    os.environ.setdefault(FORCED, NOTHING)
    return Invocation(
        workflow.is_main_process,
        is_local,
        any(method.name == "CONDA" for method in workflow.deployment_settings.deployment_method),
        [path.resolve() for path in workflow.overwrite_configfiles],
        dict(workflow.config_settings.config),
    )


def tell_jobs_what_is_forced(workflow: Any) -> None:
    """Call this once Snakemake builds its DAG. The gap: a script cannot learn that it runs because it was forced."""
    options = workflow.dag_settings
    forced = [*options.forcerun, *(options.targets if options.forcetargets else ())]
    forced += [EVERYTHING] if options.forceall else []
    os.environ[FORCED] = "_".join(_digest(os.path.relpath(name)) for name in forced) or NOTHING


def is_forced(rule: str, outputs: Sequence[str]) -> bool:
    """Say whether the user has forced this job, with `--force`, `--forcerun` or `--forceall`."""
    names = (EVERYTHING, rule, *outputs)
    return any(_digest(os.path.relpath(name)) in os.environ.get(FORCED, "") for name in names)
