"""One solved stage of a curriculum."""

from typing import NamedTuple

from kapi_sym.discretization.ansatz.field import Field


class Stage(NamedTuple):
    parameter: str  # "ease" when the solver eased the problem itself
    value: float
    hyperparameters: dict[str, float]
    field: Field
