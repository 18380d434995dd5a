"""The `eprflow` command."""

import argparse
import shutil
import sys
from pathlib import Path

from eprflow.errors import EprflowError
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


def main() -> None:
    parser = argparse.ArgumentParser(prog="eprflow", description="Entropy production of active matter.")
    parser.add_argument("--version", action="version", version=__version__)
    command = parser.add_subparsers(required=True).add_parser("init", help="write a working directory")
    command.add_argument("directory", type=Path)
    directory = parser.parse_args().directory
    try:
        init(directory)
    except (EprflowError, OSError) as error:
        sys.exit(f"eprflow: {error}")
    print(f"Wrote {directory}. There, edit config.yaml and run: snakemake --cores 8 --resources gpu=1 all")
