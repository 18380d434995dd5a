"""Imported particles that have positions but no orientation."""

from collections.abc import Iterator
from typing import Self

from pydantic import model_validator

from eprflow.physics.observed import Observed
from eprflow.physics.swimmer_parameters import DiscParameters


class TracerParameters(DiscParameters):
    @model_validator(mode="after")
    def _one_rate(self) -> Self:
        if self.gamma or self.rotational_diffusion or self.chirality:
            raise ValueError("a tracer has no orientation, so it takes no rate and no chirality")
        return self

    def conflicts(self, imported: bool) -> Iterator[str]:
        yield from super().conflicts(imported)
        if not self.is_observed:
            yield "system.kind = 'tracer': needs imported data, and `evidence`: increments, recorded or velocities"


class Tracer(Observed):
    parameters = TracerParameters


ENTRY = Tracer
