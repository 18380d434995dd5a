"""The `eprflow` command."""

import argparse
import shutil
import sys
from pathlib import Path

from eprflow.errors import EprflowError
from eprflow.provenance.generations import leftovers
from eprflow.version import __version__

# pyproject.toml packs the same list into the wheel.
TEMPLATE = [
    "Snakefile",
    "config.yaml",
    "envs",
    "examples",
    "profiles",
    "workflow/presets",
    "workflow/profiles",
    "workflow/report",
    "workflow/rules",
    "workflow/scripts",
]


def init(target: Path) -> None:
    """Write a working directory. Nothing that is already there is ever replaced."""
    package = Path(__file__).parent
    source = package / "template" if (package / "template").is_dir() else package.parents[1]
    if taken := [name for name in TEMPLATE if (target / name).exists()]:
        raise EprflowError(f"{target} already holds {', '.join(taken)}; choose another directory")
    target.mkdir(parents=True, exist_ok=True)
    for name in TEMPLATE:
        if (source / name).is_dir():
            shutil.copytree(source / name, target / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(source / name, target / name)
    print(f"Wrote {target}. There, edit config.yaml and run: snakemake --cores 8 --resources gpu=1 all")
    if not (shutil.which("snakemake") or shutil.which("snakemake", path=Path(sys.executable).parent)):
        print("That command is missing. To get it back: pip install --force-reinstall --no-deps snakemake")


def prune(directory: Path) -> None:
    """Delete what is kept for going back. Current results and the checkpoints of unfinished jobs stay."""
    if not (directory / "results").is_dir():
        raise EprflowError(f"{directory} holds no results/; name the working directory")
    size = 0
    for folder in list(leftovers(directory)):
        size += sum(file.lstat().st_size for file in folder.rglob("*") if file.is_file())
        shutil.rmtree(folder)
    print(f"Freed {size / 1e6:,.0f} MB of earlier results and checkpoints.")


def main() -> None:
    parser = argparse.ArgumentParser(prog="eprflow", description="Entropy production of active matter.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True)
    command = commands.add_parser("init", help="write a working directory")
    command.add_argument("directory", type=Path)
    command.set_defaults(run=init)
    command = commands.add_parser("prune", help="delete the earlier results that are kept for going back")
    command.add_argument("directory", type=Path, nargs="?", default=Path(), help="by default, this one")
    command.set_defaults(run=prune)
    arguments = parser.parse_args()
    try:
        arguments.run(arguments.directory)
    except (EprflowError, OSError) as error:
        sys.exit(f"eprflow: {error}")
