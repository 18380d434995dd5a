"""What the user states, on the command line or as arguments of `fit`."""

import dataclasses
import functools
import glob
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from eprflow.config import loading
from eprflow.config.data import NONE
from eprflow.config.settings import Experiment, Settings
from eprflow.errors import EprflowError
from eprflow.evaluation.tables import Table
from eprflow.storage.sources import matching_files

EXPERIMENT = "data"  # the name of the one experiment, and so of its folder and its figures
SERIES = "series"
TOP_LEVEL_KEYS = set(Settings.model_fields) - {"experiments", "preset"}
RATE_KEYS = {"abp": "rotational_diffusion", "aoup": "gamma"}  # for each kind, the usual name of its rotational rate


class Inferred(NamedTuple):
    """A value of the config that the user did not state, with the comment that explains it."""

    value: Any
    reason: str


Inferences = dict[str, Inferred]  # by an experiment's dotted key


@dataclasses.dataclass(frozen=True)
class Request:
    """The data to analyse, and the keys of the config that the user states."""

    path: str
    stated: dict[str, Any]  # by dotted key
    trajectory: xr.Dataset | Table | None = None  # data in memory; `path` then only names them in messages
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
        bonds: str | Path | None = None,
        **columns: str | list[str] | None,
    ) -> "Request":
        """Build a request from the command's options. Paths become absolute, as the workflow runs elsewhere."""
        if not matching_files(path):
            raise EprflowError(f"no file matches {path}")
        options = [f"{key}={value}" for key, value in (("system.radius", radius), ("data.dt", dt)) if value is not None]
        of_data = [(f"data.{key}", value) for key, value in (columns | {"bonds": bonds}).items() if value is not None]
        stated = cls.stating(path, [*map(_key_and_value, [*options, *settings]), *of_data]).stated
        if isinstance(file := stated.get("data.bonds"), str) and file.lower() not in NONE:
            stated["data.bonds"] = _absolute(file)
        return cls(_absolute(path), stated, form=form, refine=refine)

    @classmethod
    def stating(
        cls, path: str, pairs: Iterable[tuple[str, Any]], trajectory: xr.Dataset | Table | None = None
    ) -> "Request":
        """Build a request from keys and their values. A value may be a whole section."""
        stated: dict[str, Any] = {}
        for pair in pairs:
            for key, value in flattened(*pair).items():
                if stated.setdefault(key, value) != value:
                    raise EprflowError(f"{key} is given twice, as {stated[key]!r} and {value!r}")
        if refused := {"data.path", "enabled"} & set(stated):
            raise EprflowError(f"--set {refused.pop()}: the command sets this key itself, so leave it out")
        return cls(path, stated, trajectory)

    def config(self, inferred: dict[str, Any]) -> dict[str, Any]:
        """Return the whole config, in which stated values replace inferred ones."""
        values = {"data.path": self.path} | inferred | self.stated
        return loading.merge({}, {full_key(key): value for key, value in values.items()})

    @functools.cached_property
    def typed(self) -> Settings:
        """The stated keys, validated before any data are read. Placeholders stand in for the required ones."""
        placeholders: dict[str, Any] = {"system.kind": "abp", "system.eps": 1}
        has_rate = any(f"system.{key}" in self.stated for key in RATE_KEYS.values())
        if not has_rate and self.stated.get("system.kind") not in ("tracer", SERIES):
            placeholders["system.gamma"] = 1
        return loading.typed(self.config(placeholders))

    @property
    def experiment(self) -> Experiment:
        return self.typed.experiments[EXPERIMENT]

    def states(self, key: str) -> bool:
        """Return whether the user states this key, or any key within this section."""
        return any(stated == key or stated.startswith(f"{key}.") for stated in self.stated)

    def system(self, key: str) -> Any:
        """Return the value of a key of `system`, or None if it is not stated."""
        return getattr(self.experiment.system, key, None) if self.states(f"system.{key}") else None


def _absolute(path_or_glob: str) -> str:
    path = Path(path_or_glob).expanduser()
    return str(path.absolute() if path.exists() else Path(glob.escape(str(Path.cwd())), path))


def _key_and_value(setting: str) -> tuple[str, Any]:
    key, equals, text = setting.partition("=")
    if not (equals and key.strip()):
        raise EprflowError(f"--set {setting}: should be KEY=VALUE, as in --set system.eps=0.1")
    return key.strip(), loading.parse_yaml(text, f"--set {key}")


def full_key(key: str) -> str:
    """Return a key's place in the whole config."""
    return key if key.split(".")[0] in TOP_LEVEL_KEYS else f"experiments.{EXPERIMENT}.{key}"


def _as_in_yaml(value: Any) -> Any:
    """Turn tuples, paths and NumPy's types into lists, strings and plain numbers."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return list(map(_as_in_yaml, value))
    return str(value) if isinstance(value, Path) else value


def flattened(key: str, value: Any) -> dict[str, Any]:
    """Return a section's values by their dotted keys."""
    if not (isinstance(value, Mapping) and value):
        return {key: _as_in_yaml(value)}
    return {dotted: leaf for name, part in value.items() for dotted, leaf in flattened(f"{key}.{name}", part).items()}
