"""What the user gave on the command line."""

import dataclasses
import functools
import glob
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from eprflow.config import loading
from eprflow.config.settings import Experiment, Settings
from eprflow.errors import EprflowError
from eprflow.evaluation.tables import Table
from eprflow.storage.sources import matching_files

EXPERIMENT = "data"  # the name of the one experiment, and so of its folder and its figures
SERIES = "series"
SHARED = set(Settings.model_fields) - {"experiments", "preset"}  # keys that belong to the whole config


@dataclasses.dataclass(frozen=True)
class Request:
    path: str
    stated: dict[str, Any]  # by dotted key
    trajectory: xr.Dataset | Table | None = None  # in place of files, which `path` then only names in messages
    form: str | None = None  # "series" or "tracks", if the user says which
    refine: bool = False

    @classmethod
    def from_options(
        cls,
        path: str,
        radius: str | None = None,
        dt: str | None = None,
        settings: Sequence[str] = (),
        form: str | None = None,
        refine: bool = False,
        **columns: str | list[str] | None,
    ) -> "Request":
        """From the command's options. The path becomes absolute, since the workflow runs in another directory."""
        if not matching_files(path):
            raise EprflowError(f"no file matches {path}")
        own = Path(path).expanduser()
        whole = own.absolute() if own.exists() else Path(glob.escape(str(Path.cwd())), own)
        options = [f"{key}={value}" for key, value in (("system.radius", radius), ("data.dt", dt)) if value is not None]
        named = [(f"data.{role}", names) for role, names in columns.items() if names is not None]
        request = cls.stating(str(whole), [*map(_pair, [*options, *settings]), *named])
        return dataclasses.replace(request, form=form, refine=refine)

    @classmethod
    def stating(
        cls, path: str, pairs: Iterable[tuple[str, Any]], trajectory: xr.Dataset | Table | None = None
    ) -> "Request":
        stated: dict[str, Any] = {}
        for pair in pairs:
            for name, value in flat(*pair).items():
                if stated.setdefault(name, value) != value:
                    raise EprflowError(f"{name} is given twice, as {stated[name]!r} and {value!r}")
        if refused := {"data.path", "enabled"} & set(stated):
            raise EprflowError(f"--set {refused.pop()}: is the command's own to set")
        return cls(path, stated, trajectory)

    def config(self, inferred: dict[str, Any]) -> dict[str, Any]:
        """The whole config, in which what is stated wins."""
        values = {"data.path": self.path} | inferred | self.stated
        return loading.merge({}, {full_key(key): value for key, value in values.items()})

    @functools.cached_property
    def typed(self) -> Settings:
        """What is stated, with its keys and types checked before any data are read."""
        return loading.typed(self.config({"system.kind": "abp", "system.eps": 1} | self._enough))

    @property
    def _enough(self) -> dict[str, Any]:
        """Stands in for the rate, which swimmers must have."""
        rated = {"system.gamma", "system.rotational_diffusion"} & set(self.stated)
        return {} if rated or self.stated.get("system.kind") in ("tracer", SERIES) else {"system.gamma": 1}

    @property
    def experiment(self) -> Experiment:
        return self.typed.experiments[EXPERIMENT]

    def states(self, key: str) -> bool:
        return any(own == key or own.startswith(f"{key}.") for own in self.stated)

    def system(self, key: str) -> Any:
        """A key of `system`, or None if it is not stated."""
        return getattr(self.experiment.system, key, None) if self.states(f"system.{key}") else None


def _pair(setting: str) -> tuple[str, Any]:
    key, equals, text = setting.partition("=")
    if not (equals and key.strip()):
        raise EprflowError(f"--set {setting}: should be KEY=VALUE, as in --set system.eps=0.1")
    return key.strip(), loading.parse_yaml(text, f"--set {key}")


def full_key(key: str) -> str:
    return key if key.split(".")[0] in SHARED else f"experiments.{EXPERIMENT}.{key}"


def _plain(value: Any) -> Any:
    """As YAML would have given it, where a program passed tuples, paths or NumPy's types."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return str(value) if isinstance(value, Path) else value


def flat(key: str, value: Any) -> dict[str, Any]:
    """A section's values by their dotted keys."""
    if not (isinstance(value, Mapping) and value):
        return {key: _plain(value)}
    return {name: leaf for own, part in value.items() for name, leaf in flat(f"{key}.{own}", part).items()}
