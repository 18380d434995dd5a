"""The types of config values, such as a positive number, and the base class of the config's sections."""

from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, StringConstraints

from eprflow import registry


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, validate_default=True)


def _number(value: Any) -> Any:
    """Convert text to a number. YAML reads 1e-4 and 1e6 as text, and the command line gives nothing else."""
    if isinstance(value, bool):
        raise ValueError("should be a number")
    if isinstance(value, str):
        for convert in (int, float):
            try:
                return convert(value)
            except ValueError:
                continue
    return value


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else () if value is None else (value,)


def _ordered(values: tuple) -> tuple:
    if len(set(values)) < len(values):
        raise ValueError("should not repeat a value")
    return tuple(sorted(values))


def one_of(package: str, *more: str) -> AfterValidator:
    def check(name: str) -> str:
        allowed = [*registry.names(package), *more]
        if name not in allowed:
            raise ValueError(f"should be one of {', '.join(map(repr, allowed))}")
        return name

    return AfterValidator(check)


def later(default: Any) -> Any:
    """Declare a key that format version 1 lacked. Dumps omit it at its default, so older checkpoints still match."""
    return Field(default, exclude_if=lambda value: value == default)


Number, Listed, Ordered = BeforeValidator(_number), BeforeValidator(_listed), AfterValidator(_ordered)
Positive = Annotated[float, Field(gt=0), Number]
NonNegative = Annotated[float, Field(ge=0), Number, AfterValidator(abs)]
Share = Annotated[float, Field(ge=0, lt=1), Number]
Packing = Annotated[float, Field(gt=0, le=1.5), Number]
Real = Annotated[float, Number]
Count = Annotated[int, Field(ge=1), Number]
Natural = Annotated[int, Field(ge=0), Number]
Name = Annotated[str, StringConstraints(pattern=r"^[A-Za-z][A-Za-z0-9_]{0,39}$")]  # it may become a path or a target
Label = Annotated[str, BeforeValidator(str)]
