"""Defines the record of one solved stage of a curriculum, which is a continuation in a parameter."""

from typing import NamedTuple

from kapi_sym.discretization.ansatz.field import Field


class Stage(NamedTuple):
    """The solution at one value of the parameter along which a curriculum proceeds."""

    parameter: str  # its name, or "ease" for a homotopy that the solver introduced itself
    value: float
    hyperparameters: dict[str, float]  # of the distribution on which this stage was solved
    field: Field
