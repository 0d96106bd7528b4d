"""Reads a compiled kernel: its registers, barriers, layouts and machine instructions."""

import re
import subprocess
import tempfile

import triton

MULTIPLYING = ("FFMA", "FMUL", "DFMA", "DMUL")
LOAD_BYTES = {"128": 16, "64": 8, "U16": 2, "S16": 2, "U8": 1, "S8": 1}


def described(compiled):
    tools = triton.knobs.nvidia
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        usage = _output(tools.cuobjdump.path, "-res-usage", file.name)
        names, loops = _instructions(_output(tools.nvdisasm.path, "-c", file.name))
    usage = {name: int(value) for name, value in re.findall(r"([A-Z]+):(\d+)", usage)}
    ptx = compiled.asm["ptx"]
    return {
        "registers": usage["REG"],
        "spilled": usage["STACK"] + usage["LOCAL"],
        "shared": compiled.metadata.shared,
        "threads": 32 * compiled.metadata.num_warps,
        "atomics": len(re.findall(r"\b(?:atom|red)\.", ptx)),
        "barriers": len(re.findall(r"\b(?:bar|barrier)\.sync", ptx)),
        "threads in order": _threads_are_in_order(compiled.asm["ttgir"]),
        "loops with equal starts": _loops_with_equal_starts(compiled.asm["ttir"]),
        "whole": _tally(names),
        "loops": [_tally(names[first:last]) for first, last in loops],
    }


def _output(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def _threads_are_in_order(code):
    """Whether in each load and store the threads of a warp take neighbouring elements of the tile's first axis."""
    layouts = dict(re.findall(r"^(#\w+) = #ttg\.(.*)$", code, re.MULTILINE))
    accesses = re.findall(r"tt\.(?:load|store) .*: tensor<\S*, (#[^>]*)>", code)
    in_order = r"blocked<\{sizePerThread = \[1(, \d+)?\], threadsPerWarp = \[32(, 1)?\]"
    return bool(accesses) and all(re.match(in_order, layouts.get(name, "")) for name in accesses)


def _loops_with_equal_starts(code):
    """How many loops carry two values that start from the same one. Triton 3.4 may merge those."""
    starts = [re.findall(r"= (%[\w#]+)", carried) for carried in re.findall(r"iter_args\((.*?)\)", code)]
    return sum(len(set(values)) < len(values) for values in starts)


def _instructions(listing):
    """Their names, and the span of each loop among them. A loop ends with a branch backward."""
    names, labels, loops = [], {}, []
    for line in listing.splitlines():
        label = re.match(r"(\.L_x_\d+):", line)
        found = re.match(r"\s+/\*[0-9a-f]+\*/\s+(?:@!?U?P\w+\s+)?([A-Z0-9_.]+)(.*)", line)
        if label:
            labels[label[1]] = len(names)
        elif found and found[1] != "NOP":
            names.append(found[1])
            target = re.search(r"\.L_x_\d+", found[2])
            if found[1].startswith("BRA") and target and labels.get(target[0], len(names)) < len(names) - 1:
                loops.append((labels[target[0]], len(names)))
    return names, loops


def _tally(names):
    loads = [name.split(".") for name in names if name.startswith("LDG.")]
    return {
        "instructions": len(names),
        "products": sum(name.startswith(MULTIPLYING) for name in names),
        "loaded": sum(max([LOAD_BYTES.get(part, 0) for part in parts]) or 4 for parts in loads),
    }
