"""The settings of imported data."""

from typing import Annotated

from pydantic import Field

from eprflow.config.types import Count, Listed, Natural, Number, Positive, Section, Share


class Data(Section):
    path: str
    orientation: Annotated[tuple[str, ...], Listed] = ()
    skip: Natural = 0
    stride: Count = 1
    dt: Positive = 1.0
    held_out: Annotated[float, Field(gt=0, lt=1), Number] = 0.25
    gap: Share = 0.05
