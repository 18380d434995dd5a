"""Reading YAML files and command-line overrides into validated settings. An error says what to fix."""

import codecs
import difflib
import re
import typing
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel, ValidationError

from eprflow.config.aliases import require_modest
from eprflow.config.consistency import RESERVED, conflicts
from eprflow.config.settings import Settings
from eprflow.config.sizes import with_choices
from eprflow.config.system import parameters_of
from eprflow.errors import EprflowError
from eprflow.physics.parameters import Parameters

Root = typing.TypeVar("Root", bound=BaseModel)


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen: dict[str, int] = {}
        for key, _ in node.value:
            name, line = str(key.value), key.start_mark.line + 1
            if name in seen:
                raise yaml.YAMLError(f"duplicate key {name!r} on lines {seen[name]} and {line}")
            seen[name] = line
        return super().construct_mapping(node, deep)


# YAML 1.1 would read 0100 as 64 and 1:30 as 90. As text they reach the validators unharmed.
_Loader.add_constructor("tag:yaml.org,2002:int", lambda _, node: _decimal(node.value))


def _decimal(text: str) -> int | str:
    return int(text) if re.fullmatch(r"[-+]?\d+(_\d+)*", text) else text


def parse_yaml(text: str, where: str) -> Any:
    try:
        require_modest(text)
        return yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        raise EprflowError(f"{where}: {error}") from None


def read_yaml(path: str | Path) -> dict[str, Any]:
    try:
        raw = Path(path).read_bytes()
        text = raw.decode("utf-16" if raw[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
        values = parse_yaml(text, str(path))
    except UnicodeDecodeError as error:
        raise EprflowError(f"{path}: save it as UTF-8 ({error})") from None
    except OSError as error:
        raise EprflowError(f"{path}: {error}") from None
    if not isinstance(values, dict | None):
        raise EprflowError(f"{path}: should hold `key: value` pairs, not {values!r:.60}")
    return values or {}


def merge(base: Mapping[str, Any], overlay: Mapping[str, Any]) -> dict[str, Any]:
    """Sections merge key by key; a list replaces a list. `a.b: 1` means `a: {b: 1}`."""
    merged = dict(base)
    for key, value in overlay.items():
        if isinstance(key, str) and "." in key:
            key, rest = key.split(".", 1)
            value = {rest: value}
        if isinstance(value, Mapping):
            value = merge(merged[key] if isinstance(merged.get(key), Mapping) else {}, value)
        merged[key] = None if value in ("null", "None", "~") else value
    return merged


def _refuse_earlier_rules(rules: Path) -> None:
    """The rules that an earlier `eprflow init` copied call `load`, and would then call what has since moved."""
    if (rules / "common.smk").exists() and not (rules / "planning.smk").exists():
        raise SystemExit(
            f"The rules in {rules} belong to an earlier version of eprflow. Run `eprflow init --renew .` in the"
            " working directory. Your config and your results stay as they are."
        )


def for_importer(config: Mapping[str, Any], local: Path, default: Path, presets: Path) -> Settings:
    """Return the settings for a workflow that imports ours. Keys of its `config` that are not ours are left to it.

    The importer's own file `local` is the base if it has experiments, and `default` is otherwise.
    """

    def ours(values: Mapping[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in values.items() if key in Settings.model_fields}

    if local.exists() and "experiments" in (base := ours(read_yaml(local))):
        # The importer has most likely loaded that file too, and its values must not hide those of a preset.
        return _merged([base, _beyond(ours(config), ours(yaml.safe_load(local.read_bytes())))], presets)
    return _merged([read_yaml(default), ours(config)], presets)


def _beyond(values: Mapping[str, Any], base: Mapping[str, Any]) -> dict[str, Any]:
    changed = {key: value for key, value in values.items() if key not in base or value != base[key]}
    nested = [
        key for key, value in changed.items() if isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
    ]
    return changed | {key: _beyond(changed[key], base[key]) for key in nested}


def load(files: Iterable[str | Path], overrides: Mapping[str, Any], presets: Path) -> Settings:
    """Merge the first file, the preset that any layer names, the other files and `overrides`, in that order."""
    _refuse_earlier_rules(presets.parent / "rules")
    return _merged([*map(read_yaml, files), overrides], presets)


def _merged(layers: list[Mapping[str, Any]], presets: Path) -> Settings:
    name = next((layer["preset"] for layer in reversed(layers) if "preset" in layer), None)
    if name not in (None, "", "null", "default"):
        known = sorted(path.stem for path in presets.glob("*.yaml"))
        if name not in known:
            raise EprflowError(f"preset = {name!r}: should be one of {', '.join(known)}.{_nearest(name, known)}")
        layers.insert(1, read_yaml(presets / f"{name}.yaml"))
    values: dict[str, Any] = {}
    for layer in layers:
        values = merge(values, layer)
    return validate(values)


def parsed(root: type[Root], values: Mapping[str, Any]) -> Root:
    try:
        return root.model_validate(values)
    except ValidationError as error:
        raise EprflowError("\n".join(_explain(root, problem, values) for problem in error.errors())) from None


def typed(values: Mapping[str, Any]) -> Settings:
    """Validate each section by itself, without asking whether the sections agree."""
    return parsed(Settings, values)


def refuse(problems: Iterable[str]) -> None:
    if text := "\n".join(problems):
        raise EprflowError(text)


def validate(values: Mapping[str, Any]) -> Settings:
    """Validate each section, and then that the sections agree with each other. Sizes that are left out are chosen."""
    settings = with_choices(typed(values))
    problems = [f"experiments.{name}.{text}" for name, e in settings.active.items() for text in conflicts(e)]
    problems += [
        f"experiments.{name}: the workflow uses this name itself; choose another"
        for name in settings.active
        if name in RESERVED
    ]
    refuse(problems)
    return settings


def section_in(annotation: Any) -> type[BaseModel] | None:
    """Return the settings class inside an annotation such as `dict[str, Experiment]` or `Data | None`."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(section_in, typing.get_args(annotation))), None)


def _nearest(word: Any, choices: Iterable[str]) -> str:
    close = difflib.get_close_matches(str(word), list(choices), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def _explain(root: type[BaseModel], problem: Any, values: Mapping[str, Any]) -> str:
    location, value = [part for part in problem["loc"] if part != "[key]"], problem["input"]
    path = ".".join(map(str, location)) or "the config"
    if problem["type"] == "extra_forbidden":
        section = root
        for place, part in enumerate(location[:-1]):
            is_a_name = place == 1 and location[0] == "experiments"
            if not is_a_name and part in section.model_fields:
                section = section_in(section.model_fields[part].annotation) or section
            if section is Parameters:
                section = parameters_of(values["experiments"][location[1]]["system"]["kind"])
        keys = section.model_fields
        return f"{path} = {value!r}: unknown key.{_nearest(location[-1], keys)} Allowed: {', '.join(keys)}"
    if problem["type"] == "missing":
        # An overlay with a misspelt experiment looks like a new one that lacks its system.
        others = set(values.get("experiments", ())) - set(location[1:2])
        return f"{path}: is required.{_nearest(location[1], map(str, others)) if len(location) == 3 else ''}"
    if problem["type"] == "string_pattern_mismatch":
        return f"{path}: {value!r} should be up to 40 letters, digits and underscores, starting with a letter"
    message = re.sub(r"^(Value error, |Input )| or instance of \w+", "", problem["msg"])
    if isinstance(value, Mapping) and problem["type"] == "value_error":
        return f"{path}: {message}"
    choices = re.findall("'([^']+)'", message)
    return f"{path} = {value!r}: {message}.{_nearest(value, choices)}"
