"""MATLAB files: which of their variables is the matrix, and which the right-hand sides."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from torchmg.io import matrix_contents
from torchmg.io.matlab_variables import Variables
from torchmg.io.matrix_contents import Contents
from torchmg.runtime.inputs import InputError

OF_THE_COLLECTION = "Problem.A"
"""The matrix of a file from the SuiteSparse collection."""
LISTED = 12
"""A message names at most so many variables."""


def contents(variables: Variables, variable: str | None) -> Contents:
    """A variable `b` beside the matrix is its right-hand side."""
    import scipy.sparse

    name = _matrix_name(variables) if variable is None else _named(variables, variable, "A")
    matrix = scipy.sparse.coo_array(variables[name])
    sibling = ".".join([*name.split(".")[:-1], "b"])
    has_source = sibling != name and sibling in variables and _fits(variables[sibling].shape, matrix.shape[0])
    source = _columns(variables, sibling, matrix.shape[0]) if has_source else None
    return Contents(f"MATLAB, variable {name}", matrix, source)


def fields(variables: Variables, unknowns: int, variable: str | None, remedy: str) -> NDArray:
    """The vectors of so many unknowns, as columns. The `remedy` tells how to choose between several variables."""
    if variable is not None:
        return _columns(variables, _named(variables, variable, "b"), unknowns)
    names = [name for name, array in variables.items() if _fits(array.shape, unknowns)]
    names = [name for name in names if unknowns == 1 or variables[name].shape != (unknowns, unknowns)]
    if not names:
        raise InputError(f"no variable holds vectors of {unknowns} numbers; the file has {_listed(variables)}")
    if len(names) > 1:
        several = _listed({name: variables[name] for name in names})
        raise InputError(f"several variables hold vectors of {unknowns} numbers: {several}; {remedy}")
    return _columns(variables, names[0], unknowns)


def square_names(variables: Variables) -> list[str]:
    """The variables that could be the matrix. A single number could only if there is nothing else."""
    smallest = 1 if len(variables) == 1 else 2
    return [name for name, array in variables.items() if array.shape[0] == array.shape[1] >= smallest]


def _matrix_name(variables: Variables) -> str:
    if OF_THE_COLLECTION in variables:
        return OF_THE_COLLECTION
    names = square_names(variables)
    if not names:
        raise InputError(f"no variable is a square matrix; the file has {_listed(variables)}")
    if len(names) > 1:
        several = _listed({name: variables[name] for name in names})
        raise InputError(f"the file has several square matrices: {several}; give one's name as the variable")
    return names[0]


def _named(variables: Variables, variable: str, usual_field: str) -> str:
    """The name of a struct stands for its usual field."""
    for name in (variable, f"{variable}.{usual_field}"):
        if name in variables:
            return name
    raise InputError(f"no variable {variable!r} is a matrix of numbers; the file has {_listed(variables)}")


def _fits(shape: tuple[int, ...], unknowns: int) -> bool:
    return shape[0] == unknowns or shape == (1, unknowns)


def _columns(variables: Variables, name: str, unknowns: int) -> NDArray:
    array = variables[name]
    dense = array if isinstance(array, np.ndarray) else matrix_contents.as_columns(array)
    return dense.T if dense.shape == (1, unknowns) else dense


def _listed(variables: Variables) -> str:
    entries = [f"{name[:80]} ({array.shape[0]} × {array.shape[1]})" for name, array in variables.items()]
    shown = entries if len(entries) <= LISTED else [*entries[:LISTED], "and more"]
    return ", ".join(shown) or "no arrays of numbers"
