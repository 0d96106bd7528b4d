"""Reads a compiled kernel: its registers, barriers, layouts and machine instructions."""

import re
import subprocess
import tempfile

import triton


def described(compiled):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
        listing = subprocess.check_output([triton.knobs.nvidia.nvdisasm.path, "-c", file.name], text=True, stderr=subprocess.DEVNULL)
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
        "wide loads": len(re.findall(r"\bLDG\.E\.128", listing)),
        **_instructions(listing),
    }


def _threads_are_in_order(code):
    """Whether in each load and store the threads of a warp take neighbouring elements of the tile's first axis."""
    layouts = dict(re.findall(r"^(#\w+) = #ttg\.(.*)$", code, re.MULTILINE))
    accesses = re.findall(r"tt\.(?:load|store) .*: tensor<\S*, (#[^>]*)>", code)
    in_order = r"blocked<\{sizePerThread = \[1(, \d+)?\], threadsPerWarp = \[32(, 1)?\]"
    return bool(accesses) and all(re.match(in_order, layouts.get(name, "")) for name in accesses)


def _instructions(listing):
    """How many lie outside all loops, and for each loop how many it has and how many of them multiply."""
    names, labels, loops = [], {}, []
    for line in listing.splitlines():
        if label := re.match(r"(\.L_x_\d+):", line):
            labels[label[1]] = len(names)
        elif (found := re.match(r"\s+/\*[0-9a-f]+\*/\s+(?:@!?U?P\w+\s+)?([A-Z0-9_]+)(.*)", line)) and found[1] != "NOP":
            names.append(found[1])
            target = re.search(r"\.L_x_\d+", found[2])
            if found[1] == "BRA" and target and labels.get(target[0], len(names)) < len(names) - 1:
                loops.append(names[labels[target[0]] :])
    multiplying = ("FFMA", "FMUL", "DFMA", "DMUL")
    loops = [(len(body), sum(name in multiplying for name in body)) for body in loops]
    return {"outside loops": len(names) - sum(length for length, _ in loops), "loops": loops}
