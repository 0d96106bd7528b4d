"""Interpolations and restrictions as parts of a saved network.

Kernels follow indices without looking, so each pattern that is read is checked against the layouts on both its sides.
Colours are checked when a coarse operator is made.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchmg import sparse
from torchmg.io.solver_graph import Description, Kind, Obstacle, Reader, Writer
from torchmg.modules.base import restored
from torchmg.modules.derived import weight_of
from torchmg.modules.state import Settings, State, from_indices, to_indices, under
from torchmg.nn import Interpolation, Restriction, petrov
from torchmg.nn.aggregates import Aggregates, aggregates_on, sites_of
from torchmg.nn.structure import step_by_boxes
from torchmg.nn.transfer import (
    FINE_ORDER,
    IDEAL_KEYS,
    KEPT_OFFSETS,
    UPWINDED,
    EvenInterpolation,
    SparseWeights,
    checked_near_null,
)
from torchmg.operators import NativeOperator
from torchmg.operators.layout import Layout
from torchmg.runtime import inputs
from torchmg.runtime.inputs import InputError

EMPTY_COLUMNS = 10**6
"""A pattern has at most so many more columns than entries, or a small file could claim any amount of memory."""


def _describe_interpolation(writer: Writer, layer: Interpolation) -> Description:
    if layer.aggregates is not None:
        boxes = layer.aggregates.coarse
        settings = {"operator": _finer_operator(writer, layer, layer.aggregates), "boxes": [boxes.shape, boxes.width]}
        return settings, {"weight": weight_of(layer, "weight")}
    settings, tensors = _describe_weights(layer)
    settings["fine"] = _describe_layout(writer, layer.fine, tensors, "fine")
    settings["colours"] = None if layer.colours is None else [*map(int, layer.colours)]
    settings["constrained"] = layer.constrained
    settings["grown"] = layer.grown
    if layer.near_null is not None:
        tensors |= {f"near_null.{name}": weight_of(layer.near_null, name) for name in ("fine", "coarse")}
    tensors |= {key: indices for key, indices in layer._patterns().items() if key in IDEAL_KEYS}
    if layer.restriction is not None:
        settings["restriction"], of_restriction = _describe_weights(layer.restriction)
        tensors |= {petrov.RESTRICTION + name: tensor for name, tensor in of_restriction.items()}
    return settings, tensors


def _finer_operator(writer: Writer, layer: Interpolation, aggregates: Aggregates) -> int:
    """The index of an operator whose sites are those that a fermion's interpolation puts into boxes."""
    if isinstance(layer, EvenInterpolation):
        return writer.add(layer.schur)
    for index, part in reversed(list(enumerate(writer.parts))):
        if not (isinstance(part, NativeOperator) and part.layout.stores_like(layer.fine)):
            continue
        if (sites := sites_of(part)) is not None and sites.is_like(aggregates.fine):
            return index
    raise Obstacle("it has a fermion's Interpolation without an operator like the one that it was made for")


def _restore_interpolation(reader: Reader, settings: Settings, tensors: State) -> Interpolation:
    if "boxes" in settings:
        operator = reader.part(settings["operator"], NativeOperator)
        blocks = _blocks(tensors)
        step = step_by_boxes(aggregates_on(operator, settings["boxes"]), blocks.to(blocks.dtype.to_complex()))
        return step.interpolation(operator)
    weights = _restore_weights(settings, tensors)
    layer = Interpolation(weights)
    layer.fine = _restore_layout(reader, settings["fine"], tensors, "fine")
    if (layer.fine.sites, layer.fine.components) != (weights.pattern.height, weights.block_shape[0]):
        raise InputError("the weights of an interpolation do not fit the layer above")
    if settings["colours"] is not None:
        layer.colours = tuple(inputs.integer(bound, "a colour bound") for bound in settings["colours"])
    if "near_null.fine" in tensors:
        layer.near_null = checked_near_null(tensors, weights)
    layer.constrained = bool(settings["constrained"])
    layer.grown = bool(settings["grown"])
    if "restriction" in settings:
        _restore_own_restriction(layer, weights, settings["restriction"], tensors)
    return layer


def _restore_own_restriction(
    layer: Interpolation, weights: sparse.BlockMatrix, settings: Settings, tensors: State
) -> None:
    matrix = _restore_weights(settings, under(tensors, petrov.RESTRICTION))
    mirrored = weights.pattern.transposition[0]
    fits = (matrix.pattern.height, matrix.pattern.width) == (mirrored.height, mirrored.width)
    fits = fits and matrix.block_shape == weights.block_shape[::-1]
    if KEPT_OFFSETS in tensors:
        layer.sparsity = petrov.sparsity_in(tensors, layer.colours or ())
        fits = fits and layer.sparsity.height == mirrored.height and matrix.block_shape == (1, 1)
    else:
        fits = fits and matrix.pattern.checksum == mirrored.checksum
    if not fits:
        raise InputError("the weights of a restriction do not fit its layers")
    layer.restriction = SparseWeights(matrix)
    layer.sorting = petrov.sorting_in(tensors, layer.fine.size) if FINE_ORDER in tensors else None
    layer.upwinded = UPWINDED in tensors


def _describe_restriction(writer: Writer, layer: Restriction) -> Description:
    if layer.interpolation is not None:
        return {"interpolation": writer.add(layer.interpolation)}, {}
    assert layer.free is not None
    settings, tensors = _describe_weights(layer.free)
    settings["fine"] = _describe_layout(writer, layer.fine, tensors, "fine")
    settings["coarse"] = _describe_layout(writer, layer.coarse, tensors, "coarse")
    return settings, tensors


def _restore_restriction(reader: Reader, settings: Settings, tensors: State) -> Restriction:
    if "interpolation" in settings:
        return Restriction(reader.part(settings["interpolation"], Interpolation))
    weights = _restore_weights(settings, tensors)
    layer = Restriction(weights)
    layer.fine = _restore_layout(reader, settings["fine"], tensors, "fine")
    layer.coarse = _restore_layout(reader, settings["coarse"], tensors, "coarse")
    rows, columns = weights.block_shape
    found = layer.coarse.sites, layer.coarse.components, layer.fine.size
    if found != (weights.pattern.height, rows, weights.pattern.width * columns):
        raise InputError("the weights of a restriction do not fit its layers")
    return layer


def _describe_weights(layer: SparseWeights) -> Description:
    pattern = layer.pattern
    tensors = {"offsets": from_indices(pattern.offsets), "columns": from_indices(pattern.columns)}
    tensors["weight"] = weight_of(layer, "weight")
    return {"width": pattern.width, "quaternion": bool(layer.quaternion)}, tensors


def _restore_weights(settings: Settings, tensors: State) -> sparse.BlockMatrix:
    offsets, columns = to_indices(tensors["offsets"]), to_indices(tensors["columns"])
    width = inputs.integer(settings["width"], "the number of columns", 1, len(columns) + EMPTY_COLUMNS)
    pattern = sparse.Pattern.checked(offsets, columns, width)
    return sparse.BlockMatrix(pattern, _blocks(tensors), bool(settings["quaternion"]))


def _blocks(tensors: State) -> Tensor:
    weight = tensors["weight"]
    is_stored = weight.ndim == 4 and weight.shape[3] in (1, 2) and weight.dtype in (torch.float32, torch.float64)
    if not (is_stored and all(0 < side <= sparse.MAX_BLOCK for side in weight.shape[1:3])):
        raise InputError(f"{weight.dtype} of shape {tuple(weight.shape)} are not the weights of a layer")
    return restored(weight)


def _describe_layout(writer: Writer, layout: Layout, tensors: State, side: str) -> Settings:
    """A layout that an earlier part has is named, since growth finds the users of a layer by their common layout.

    Any other is written out, and its order of sites is added to the `tensors`.
    """
    for index, part in enumerate(writer.parts):
        if isinstance(part, Interpolation | NativeOperator) and _layout_of(part) is layout:
            return {"of": index}
    if layout.basis is not None:
        raise Obstacle("it has weights in the spin basis of an operator that is not among its parts")
    if layout.order is not None:
        tensors[f"{side}_order"] = from_indices(layout.site_order)
    return {"field_shape": [*map(int, layout.field_shape)], "components": int(layout.components)}


def _restore_layout(reader: Reader, settings: Settings, tensors: State, side: str) -> Layout:
    if "of" in settings:
        return _layout_of(reader.part(settings["of"], torch.nn.Module))
    shape = tuple(inputs.integer(extent, "each extent of a field", 1) for extent in settings["field_shape"])
    components = inputs.integer(settings["components"], "the components of a site", 1, sparse.MAX_BLOCK)
    sites, rest = divmod(math.prod(shape), components)
    if rest:
        raise InputError(f"fields of shape {shape} have no sites of {components} components")
    if f"{side}_order" not in tensors:
        return Layout(shape, components)
    order = to_indices(tensors[f"{side}_order"])
    if order.shape != (sites,) or not np.array_equal(np.sort(order), np.arange(sites)):
        raise InputError("the order of the sites is not a permutation")
    return Layout(shape, components, sparse.Pattern.permutation(order))


def _layout_of(part: torch.nn.Module) -> Layout:
    """That of an operator's fields, or of an interpolation's coarse ones."""
    if not isinstance(part, Interpolation | NativeOperator):
        raise InputError(f"a {type(part).__name__} has no fields of its own")
    return part.coarse if isinstance(part, Interpolation) else part.layout


KINDS: list[Kind] = [
    Kind(Interpolation, _describe_interpolation, _restore_interpolation),
    Kind(EvenInterpolation, _describe_interpolation, _restore_interpolation),
    Kind(Restriction, _describe_restriction, _restore_restriction),
]
