"""The types of the functions through which Numba asks for code of our own."""

from collections.abc import Callable, Sequence

from llvmlite import ir
from numba.core.base import BaseContext
from numba.core.typing import Signature

Values = Sequence[ir.Value]

Generate = Callable[[BaseContext, ir.IRBuilder, Signature, Values], ir.Value]
"""Emits the instructions of one call, given the values of its arguments, and returns the value of its result."""

Lowering = tuple[Signature, Generate]
"""What an `intrinsic` returns for the types of its arguments. It returns None instead if they do not fit."""
