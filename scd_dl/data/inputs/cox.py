"""The inputs of a model that reads no recording."""

from dataclasses import dataclass

from scd_dl.data.inputs.base import Inputs


@dataclass(frozen=True, kw_only=True)
class NoInputs(Inputs):
    """Each person has one window, which holds nothing, so their cohort needs no column `record`."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (0,)
