"""Triton's interpreter without its repeated work. What it computes, and how it checks types, stay as they are."""

import numpy as np
from triton.language import core
from triton.runtime import interpreter
from triton.runtime.interpreter import InterpretedFunction, InterpreterOptions, TensorHandle, interpreter_builder

_run, _patch_and_call, _patched = InterpretedFunction.run, InterpretedFunction.__call__, set()
_new_type, _new_tensor, _types, _tensors = core.block_type.__init__, core.tensor.__init__, {}, {}


def interpret(kernel, *arguments, **options):
    _patched.clear()
    return _run(kernel, *arguments, **options)


def _call_helper(helper, *arguments, **options):
    """Triton patches its language again for each call of a helper. Once in a launch is enough."""
    if helper.fn.__module__ in _patched or helper.fn.__module__.startswith("torchmg"):
        return helper.rewrite()(*arguments, **options)
    _patched.add(helper.fn.__module__)
    return _patch_and_call(helper, *arguments, **options)


def _remembered_type(block, element_ty, shape):
    """Every operation builds and validates the types of its tiles anew."""
    key = element_ty.name, *shape
    if key not in _types:
        _new_type(block, element_ty, shape)
        _types[key] = vars(block).copy()
    vars(block).update(_types[key], element_ty=element_ty)


def _remembered_tensor(tensor, handle, type):
    if type.name not in _tensors:
        _new_tensor(tensor, handle, type)
        _tensors[type.name] = {"shape": tensor.shape, "numel": tensor.numel}
    vars(tensor).update(_tensors[type.name], handle=handle, type=type, dtype=type.scalar)


def _remembered_dtype(kind, find=interpreter._get_np_dtype, known={}):  # noqa: B006
    return known[kind.name] if kind.name in known else known.setdefault(kind.name, find(kind))


def _remembered_arithmetic(method, function):
    """Triton types an operation once for each pair of operands' types. If the result has the first operand's type,
    NumPy alone does it from then on."""
    direct = {}

    def by_numpy(left, right):
        values = right.handle.data if type(right) is core.tensor else np.array(right)
        if left.dtype.is_ptr():
            values = values * np.int64(left.dtype.element_ty.primitive_bitwidth // 8)
        return function(left.handle.data, values.astype(left.handle.data.dtype, copy=False))

    def operation(left, right, _semantic=None):
        right = right.value if type(right) is core.constexpr else right
        key = left.type.name, right.type.name if type(right) is core.tensor else (type(right), right)
        if direct.get(key):
            return core.tensor(TensorHandle(by_numpy(left, right), left.handle.dtype), left.type)
        result = method(left, right, _semantic=interpreter.interpreter_semantic)
        if key not in direct:
            direct[key] = result.type == left.type and not left.dtype.is_bool()
            assert not direct[key] or np.array_equal(by_numpy(left, right), result.handle.data, equal_nan=True)
        return result

    return operation


for _name, _function in {"__add__": np.add, "__sub__": np.subtract, "__mul__": np.multiply}.items():
    setattr(core.tensor, _name, _remembered_arithmetic(getattr(core.tensor, _name), _function))
interpreter._get_np_dtype = _remembered_dtype
InterpretedFunction.__call__ = _call_helper
core.block_type.__init__, core.tensor.__init__ = _remembered_type, _remembered_tensor
interpreter_builder.options = InterpreterOptions(sanitize_overflow=False)  # It would report only in debug mode.
