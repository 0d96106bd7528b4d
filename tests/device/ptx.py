"""Runs the PTX of a compiled kernel on tensors of the CPU, to find what a compiler has got wrong.

It knows the instructions that our kernels compile to, and raises for any other. All threads run in step, and those
that are furthest behind go first, so it cannot show a missing barrier. Like a GPU it refuses a misaligned access.
"""

import ctypes
import math
import operator
import re

import numpy as np

WARP = 32
KINDS = {"b": "u", "u": "u", "s": "i", "f": "f"}
COMPARISONS = {"lo": "lt", "ls": "le", "hi": "gt", "hs": "ge", "neu": "ne"}
SIMPLE = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "abs": np.abs, "min": np.fmin,
    "max": np.fmax, "and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert,
    "rem": np.fmod, "rcp": np.reciprocal, "mad": lambda a, b, c: a * b + c,
    "fma": lambda a, b, c: (a.astype(np.longdouble) * b + c).astype(a.dtype),
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
}  # fmt: skip


def _dtype(name):
    return np.dtype(bool) if name == "pred" else np.dtype(f"{KINDS[name[0]]}{int(name[1:]) // 8}")


def _resized(dtype, factor):
    return np.dtype(f"{dtype.kind}{int(dtype.itemsize * factor)}")


def _parsed(code):
    """The instructions, each as its predicate, the parts of its name and its operands, and the labels' places."""
    body = re.sub(r"//.*", "", code[code.index("{", code.index(".entry")) :]).split(".section")[0]
    program, labels = [], {}
    for line in map(str.strip, body.splitlines()):
        if line.endswith(":"):
            labels[line[:-1]] = len(program)
        elif found := re.fullmatch(r"(?:@(!?%\w+)\s+)?([a-z][\w.:]*)\s*(.*);", line):
            program.append((found[1], found[2].split("."), re.findall(r"\{.*?\}|\[.*?\]|[^,\s]+", found[3])))
        else:
            assert line in ("", "{", "}") or line.startswith("."), line
    return program, labels


class Machine:
    """A register is an array with 64 bits for each thread of the grid. `spans` are the addresses that may be used."""

    def __init__(self, grid, threads, shared, parameters, spans):
        grid = (*grid, 1, 1)[:3]
        self.thread = np.arange(math.prod(grid) * threads, dtype=np.uint64)
        self.program = self.thread // threads
        self.registers = {"%tid.x": self.thread % threads, "global_smem": self.thread * 0}
        for axis, size, place in zip("xyz", grid, np.unravel_index(self.program.astype(int), grid, "F"), strict=True):
            self.registers[f"%ctaid.{axis}"] = place.astype(np.uint64)
            self.registers[f"%nctaid.{axis}"] = np.full_like(self.thread, size)
        self.shared = np.full((math.prod(grid), -(-shared // 16) * 16), 0xFF, np.uint8)
        self.parameters, self.spans = np.array(parameters, np.int64), spans

    def run(self, code):
        program, labels = _parsed(code)
        joins = set(labels.values())
        places, place = np.zeros(len(self.thread), int), 0
        while place < len(program):
            here = places == place
            while True:
                predicate, (name, *words), operands = program[place]
                self.active = here & self.read(predicate, np.dtype(bool)) if predicate else here
                place += 1
                if name in ("bra", "ret"):
                    break
                with np.errstate(all="ignore"):
                    self.execute(name, words, operands)
                if place in joins:
                    break
            places[here] = place
            if name in ("bra", "ret"):
                places[self.active] = labels[operands[0]] if name == "bra" else len(program)
            place = places.min()

    def read(self, operand, dtype):
        if operand.startswith("!"):
            return ~self.read(operand[1:], dtype)
        if operand.startswith("{"):
            parts = re.findall(r"%\w+", operand)
            narrow = _resized(dtype, 1 / len(parts))
            return np.stack([self.read(part, narrow) for part in parts], 1).view(dtype)[:, 0]
        if operand.startswith("%") or operand in self.registers:
            bits = self.registers.get(operand, np.full_like(self.thread, 2**64 - 1))
        elif "_param_" in operand:  # Its number stands for its address.
            bits = np.full_like(self.thread, int(operand.split("_")[-1]))
        else:
            value = int(operand[2:], 16) if operand[:2] in ("0f", "0d") else int(operand.rstrip("U"), 0)
            bits = np.full_like(self.thread, value % 2**64)
        return bits != 0 if dtype.kind == "b" else bits.astype(f"u{dtype.itemsize}").view(dtype)

    def write(self, operand, values):
        if operand.startswith("{"):
            parts = re.findall(r"%\w+|_", operand)
            columns = values.view(_resized(values.dtype, 1 / len(parts))).reshape(-1, len(parts))
            for part, column in zip(parts, columns.T, strict=True):
                self.write(part, column)
            return
        bits = (values.view(f"u{values.itemsize}") if values.dtype.kind == "f" else values).astype(np.uint64)
        self.registers[operand] = np.where(self.active, bits, self.registers.get(operand, np.uint64(2**64 - 1)))

    def execute(self, name, words, operands):
        if name in ("bar", "barrier"):
            return None
        dtype = _dtype(words[-1])
        if name in ("ld", "st"):
            return self.access(name, words[0], dtype, *(operands[::-1] if name == "ld" else operands))
        target, *sources = operands
        values = [self.read(source, dtype) for source in sources]
        if name == "shfl":
            assert words[1] in ("bfly", "idx") and self.active.all()
            lanes = self.thread % WARP ^ values[1] if words[1] == "bfly" else values[1] % WARP
            result = values[0][self.thread // WARP * WARP + lanes]
        elif name == "redux":
            assert self.active.all()
            result = SIMPLE[words[1]].reduce(values[0].reshape(-1, WARP), 1, dtype).repeat(WARP)
        elif name == "setp":
            assert len(words) == 2
            result = getattr(operator, COMPARISONS.get(words[0], words[0]))(*values)
        elif name == "selp":
            result = np.where(self.read(sources[2], np.dtype(bool)), *values[:2])
        elif name in ("mov", "cvt"):
            result = values[0].astype(_dtype(words[-2])) if name == "cvt" else values[0]
        else:
            result = self.calculated(name, words[0], sources, values)
        return self.write(target, result)

    def calculated(self, name, option, sources, values):
        dtype, bits = values[0].dtype, 8 * values[0].itemsize
        if option == "hi":
            assert name == "mul"
            return ((values[0].astype(object) * values[1].astype(object)) >> bits).astype(dtype)
        if option == "wide":
            wide = _resized(dtype, 2)
            values = [value.astype(wide) for value in values[:2]] + [self.read(source, wide) for source in sources[2:]]
        if name in ("shl", "shr"):
            shift = np.minimum(self.read(sources[1], np.dtype("u4")), bits).astype(dtype)
            return values[0] << shift if name == "shl" else values[0] >> shift
        if name == "bfe":
            return (values[0] << (bits - values[1] - values[2])) >> (bits - values[2])
        return SIMPLE[name](*values)

    def access(self, name, space, dtype, address, operand):
        base, offset = re.fullmatch(r"\[\s*([%\w]+)\s*(?:\+\s*(-?\d+))?\s*\]", address).groups("0")
        if space.startswith("param"):
            values = self.parameters[self.read(base, np.dtype("u4")) * self.active]
            return self.write(operand, values.astype(f"u{dtype.itemsize}").view(dtype))
        parts = re.findall(r"[%\w]+", operand)
        size = len(parts) * dtype.itemsize
        starts = (self.read(base, np.dtype("i8" if space == "global" else "i4")) + int(offset))[self.active]
        assert not (starts % size).any(), f"misaligned access of {size} bytes"
        if space == "global":
            memory, starts = self.global_memory(starts, size)
        else:
            assert ((starts >= 0) & (starts + size <= self.shared.shape[1])).all(), "outside of the shared memory"
            memory, starts = self.shared.ravel(), starts + self.shared.shape[1] * self.program[self.active].astype(int)
        for number, part in enumerate(parts):
            indices = starts // dtype.itemsize + number
            if name == "st":
                memory.view(dtype)[indices] = self.read(part, dtype)[self.active]
            else:
                loaded = np.zeros(len(self.thread), dtype)
                loaded[self.active] = memory.view(dtype)[indices]
                self.write(part, loaded)
        return None

    def global_memory(self, starts, size):
        """The bytes that these accesses span, and their places among those."""
        if not len(starts):
            return np.zeros(size, np.uint8), starts
        first, last = int(starts.min()), int(starts.max()) + size
        if self.spans:
            inside = [(low <= starts) & (starts + size <= high) for low, high in self.spans]
            assert np.any(inside, 0).all(), "outside of the arguments"
        return np.frombuffer((ctypes.c_uint8 * (last - first)).from_address(first), np.uint8), starts - first


def run(compiled, launch):
    """Runs a `Launch` of tensors on the CPU. A table of addresses lets a kernel go anywhere."""
    tensors = [argument for argument in launch.arguments if not isinstance(argument, int)]
    spans = [(tensor.data_ptr(), tensor.data_ptr() + tensor.nbytes) for tensor in tensors]
    parameters = [argument if isinstance(argument, int) else argument.data_ptr() for argument in launch.arguments]
    threads, has_table = WARP * compiled.metadata.num_warps, "table" in launch.kernel.arg_names
    machine = Machine(launch.grid, threads, compiled.metadata.shared, parameters, None if has_table else spans)
    machine.run(compiled.asm["ptx"])
