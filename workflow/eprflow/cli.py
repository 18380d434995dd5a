"""The `eprflow` command."""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

from eprflow import runtime, scaffold
from eprflow.errors import EprflowError
from eprflow.version import __version__


def init(target: Path, renew: bool) -> None:
    """Write a working directory, or `renew` its rules after an upgrade. Nothing that is there is ever overwritten."""
    if renew:
        if not (target / "Snakefile").is_file():
            raise EprflowError(f"{target} holds no Snakefile to renew; name the working directory")
        aside = scaffold.write(target, renew=True)
        print(f"Renewed the rules in {target}. The earlier ones, with any edits of yours, are in {aside}.")
        return
    if taken := scaffold.taken(target):
        raise EprflowError(f"{target} already holds {', '.join(taken)}; choose another directory")
    target.mkdir(parents=True, exist_ok=True)
    for name in scaffold.FILES:
        scaffold.copy(name, target)
    print(f"Wrote {target}. There, edit config.yaml and run: snakemake --cores 8 --resources gpu=1 all")
    if not (shutil.which("snakemake") or shutil.which("snakemake", path=Path(sys.executable).parent)):
        print("That command is missing. To get it back: pip install --force-reinstall --no-deps snakemake")


def prune(directory: Path) -> None:
    """Delete what is kept for going back. Current results and the checkpoints of unfinished jobs stay."""
    if not (directory / "results").is_dir():
        raise EprflowError(f"{directory} holds no results/; name the working directory")
    from eprflow.provenance.generations import prune

    size = prune(directory)
    print(f"Freed {size / 1e6:,.0f} MB of earlier results and checkpoints.")


def inspect(data: str, **options: Any) -> None:
    runtime.limit_threads(1)
    runtime.collect_less()
    from eprflow.analysing import describing, request, survey  # not before, as they are slow to import

    with tempfile.TemporaryDirectory(prefix="eprflow-") as folder:
        print(
            describing.describe(
                survey.survey(request.Request.from_options(data, **options), Path(folder), tries_all=True)
            )
        )


def analyse(data: str, out: Path | None, verbose: bool, **options: Any) -> None:
    runtime.limit_threads(1)  # the fit works on several stretches of time at once, which is faster
    runtime.keep_freed_memory()
    runtime.collect_less()
    from eprflow.analysing import directory, request

    wanted = request.Request.from_options(data, **options)
    if not directory.analyse(wanted, out or directory.default_for(wanted), verbose):
        sys.exit(1)  # the workflow has said why


def _add_columns(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group(
        "columns", "by name or by number, counted from 1; by default they are recognised"
    )
    group.add_argument("--time", metavar="COLUMN", help="the column of times or frames, or none")
    roles = {
        "positions": "x, y and any z of tracks; or an array of positions, or body parts",
        "id": "the column, or several together, that tell the tracks apart",
        "orientation": "an angle, a vector or a quaternion; or two body parts, the rear one first; or none",
        "channels": "those of a series to analyse",
        "angles": "channels that are angles",
        "velocities": "channels that change sign when time is reversed",
        "trials": "a column that labels the trials or movies, or columns that are a trial each",
    }
    for role, meaning in roles.items():
        group.add_argument(f"--{role}", metavar="COLUMN", nargs="+", action="extend", help=meaning)


def _add_data(command: argparse.ArgumentParser) -> None:
    command.add_argument("data", metavar="DATA", help="a trajectory, tracks or a time series; quote a glob")
    command.add_argument(
        "--as",
        dest="form",
        choices=("series", "tracks"),
        help="channels against time, or particles; by default that is recognised",
    )
    command.add_argument("--radius", metavar="R", help="of a particle, in the file's units; by default it is measured")
    command.add_argument("--dt", metavar="DT", help="the time of one timestep or frame number")
    command.add_argument(
        "--join",
        choices=("particles", "frames", "none"),
        help="what each of several tables holds of one recording; with none, each is a recording",
    )
    command.add_argument("--bonds", metavar="FILE", help="a LAMMPS data file or a table of pairs of ids; or none")
    command.add_argument(
        "--set",
        dest="settings",
        metavar="KEY=VALUE",
        nargs="+",
        action="extend",
        default=[],
        help="keys of an experiment, such as system.eps=0.1",
    )
    _add_columns(command)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="eprflow", description="Entropy production of active matter.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True)
    command = commands.add_parser("inspect", help="say what a file holds, and which estimators it supports")
    _add_data(command)
    command.set_defaults(run=inspect)
    command = commands.add_parser("analyse", aliases=["analyze"], help="bound the entropy production in a file")
    _add_data(command)
    command.add_argument("--out", metavar="DIR", type=Path, help="the working directory; by default <name>_eprflow")
    command.add_argument("--refine", action="store_true", help="also train a network on what the linear solve missed")
    command.add_argument("--verbose", action="store_true", help="show Snakemake's own account of the run")
    command.set_defaults(run=analyse)
    command = commands.add_parser("init", help="write a working directory")
    command.add_argument("target", metavar="directory", type=Path)
    command.add_argument("--renew", action="store_true", help="after an upgrade, bring its rules up to date")
    command.set_defaults(run=init)
    command = commands.add_parser("prune", help="delete the earlier results that are kept for going back")
    command.add_argument("directory", type=Path, nargs="?", default=Path(), help="by default, this one")
    command.set_defaults(run=prune)
    return parser


def main() -> None:
    arguments = vars(_parser().parse_args())
    try:
        arguments.pop("run")(**arguments)
    except (EprflowError, OSError) as error:
        sys.exit(f"eprflow: {error}")
    except KeyboardInterrupt:
        sys.exit("eprflow: interrupted; the same command resumes")
