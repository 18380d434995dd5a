"""What has to happen to Snakemake's command line before Snakemake parses it.

The package snakemake_logger_plugin_eprflow calls `prepare`, since Snakemake imports its plugins first.
"""

import contextlib
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import yaml

from eprflow.config.aliases import TooLarge, require_modest
from eprflow.interpreter import collect_less

RESOURCE_OPTIONS = ("--resources", "--res")
CONFIG_OPTIONS = ("--config", "-C")
FILE_OPTIONS = ("--configfile", "--configfiles")


def _with_options(arguments: Sequence[str]) -> Iterator[tuple[str | None, str]]:
    """Each word with the option that it follows; None for an option itself, and for words before any."""
    option = None
    for word in arguments:
        yield None if word.startswith("-") else option, word
        if word.startswith("-"):
            option = word


def targets_first(arguments: Sequence[str]) -> list[str]:
    """Move to the front the words that follow `--resources` or `--config` but are not `name=value`.

    Those options swallow every word up to the next one, so Snakemake rejects `--resources gpu=1 all`. Only command
    lines that it would reject are rearranged.
    """
    targets: list[str] = []
    rest: list[str] = []
    for option, word in _with_options(arguments):
        stray = option in RESOURCE_OPTIONS + CONFIG_OPTIONS and "=" not in word
        (targets if stray else rest).append(word)
    return targets + rest


def _values(arguments: Sequence[str], options: Sequence[str]) -> Iterator[str]:
    for option, word in _with_options(arguments):
        name, _, value = word.partition("=")
        if option in options or (value and name in options):
            yield word if option else value


def _is_eprflows(workflow: Path) -> bool:
    rules = workflow / "rules" / "common.smk"
    return rules.is_file() and b"eprflow" in rules.read_bytes()


def _refuse_old_rules(workflow: Path) -> None:
    """Those that `eprflow init` copied in version 0.1.0 call internals that have moved."""
    if not ((workflow / "eprflow").is_dir() or (workflow / "rules" / "reruns.smk").exists()):
        sys.exit(
            f"The rules in {workflow} belong to eprflow 0.1.0. Run `eprflow init` into a new folder, and move"
            " config.yaml and results/ there: trajectories, models and checkpoints are taken up as they are."
        )


def _refuse_huge_configs(arguments: Sequence[str]) -> None:
    """Snakemake reads overlays and overrides before the Snakefile can, and would expand their aliases."""
    texts: dict[str, str | bytes] = {
        name: Path(name).read_bytes() for name in _values(arguments, FILE_OPTIONS) if Path(name).is_file()
    }
    texts |= {f"--config {pair[:20]}": pair.partition("=")[2] for pair in _values(arguments, CONFIG_OPTIONS)}
    for name, text in texts.items():
        with contextlib.suppress(yaml.YAMLError):  # whoever reads it next says what else is wrong
            try:
                require_modest(text)
            except TooLarge as error:
                sys.exit(f"The config is not valid:\n  {name}: {error}")


def prepare() -> None:
    """Mend `sys.argv`, if this process is the command `snakemake`."""
    program = Path(sys.argv[0])
    if "snakemake" not in (program.stem, program.parent.name):
        return
    sys.argv[1:] = targets_first(sys.argv[1:])
    workflow = Path(next(_values(sys.argv[1:], ("-s", "--snakefile")), "Snakefile")).parent / "workflow"
    if _is_eprflows(workflow):
        collect_less()
        _refuse_old_rules(workflow)
        _refuse_huge_configs(sys.argv[1:])


def main() -> None:
    """Version 0.1.0 installed a `snakemake` that calls this, and an updated checkout may still have it."""
    from snakemake import cli

    prepare()
    cli.main()
