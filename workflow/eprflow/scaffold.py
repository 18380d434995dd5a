"""The files that make a folder a working directory."""

import filecmp
import itertools
import shutil
from pathlib import Path

from eprflow.errors import EprflowError

# pyproject.toml packs the same list into the wheel.
FILES = [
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
OF_ONE_VERSION = ("Snakefile", "workflow/rules", "workflow/scripts")  # they call the library's internals
RENEWED = (*OF_ONE_VERSION, "envs", "profiles/default")
PAPERS_EXPERIMENTS = ("config.yaml", "examples")


def taken(target: Path) -> list[str]:
    return [name for name in FILES if (target / name).exists()]


def _template() -> Path:
    package = Path(__file__).parent
    return package / "template" if (package / "template").is_dir() else package.parents[1]


def has_other_rules(target: Path) -> bool:
    """Say whether the user has edited the directory's Snakefile, rules or scripts."""
    source = _template()
    files = [
        file for name in OF_ONE_VERSION for file in (source / name, *(source / name).glob("*.*")) if file.is_file()
    ]
    same, *_ = filecmp.cmpfiles(source, target, [file.relative_to(source) for file in files], shallow=False)
    return len(same) < len(files)


def copy(name: str, target: Path) -> None:
    source = _template()
    if (source / name).is_dir():
        shutil.copytree(source / name, target / name, ignore=shutil.ignore_patterns("__pycache__"), dirs_exist_ok=True)
    else:
        shutil.copy(source / name, target / name)


def write(target: Path, renew: bool) -> Path:
    """Write the workflow without the paper's experiments. With `renew`, first move its rules to the returned folder."""
    aside = next(path for n in itertools.count(1) if not (path := target / f"earlier_rules_{n}").exists())
    if target.resolve() == _template().resolve():
        raise EprflowError(f"{target} is the checkout itself, whose rules are always current")
    for name in RENEWED if renew else ():
        if (target / name).exists():
            (aside / name).parent.mkdir(parents=True, exist_ok=True)
            (target / name).rename(aside / name)
    for name in (*FILES, *RENEWED):
        if name not in PAPERS_EXPERIMENTS and not (target / name).exists():
            copy(name, target)
    return aside
