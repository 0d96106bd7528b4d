"""Which steps there are, their order, and their shares of the time."""

from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

from experiments.gpu_report.steps import Role, Step

CHECKS, SOLVES = "experiments.gpu_report.checks", "experiments.gpu_report.solves"
MACHINE, KERNELS, SCENARIOS, FURTHER = "The machine", "Kernels", "Scenarios", "Further scenarios"
COPY, ON_GPU, ON_CPU = "a copy", "torchmg on the GPU", "torchmg on the CPU"
END = 0.97
"""The rest of the budget is for ending the workers."""


class Round(NamedTuple):
    """It runs those of its steps that no earlier round has finished."""

    steps: list[Step]
    alone: bool
    """Whether they run one at a time, with all cores, as timings must."""
    until: float
    """The share of the budget at which it is stopped. Time that it leaves goes to the next round."""


class Plan(NamedTuple):
    steps: list[Step]
    """In the order of the table."""
    rounds: list[Round]


def first_step(config: SimpleNamespace) -> Step:
    return Step(MACHINE, "torch finds the GPU", "check", f"{CHECKS}:machine", config.limits["machine"])


def plan(config: SimpleNamespace, forms: Sequence[str], scenarios: Sequence[str], scratch: Path) -> Plan:
    limits = config.limits
    driver = Step(MACHINE, "Triton builds its driver", "check", f"{CHECKS}:driver", limits["kernel"])
    copy = Step(MACHINE, COPY, "timing", f"{CHECKS}:copy", limits["kernel_timing"], {"size": config.timed_bytes})
    graph = Step(KERNELS, "replay of a CUDA graph", "check", f"{CHECKS}:graph", limits["kernel"])
    kernel_checks, kernel_timings = _kernels(config, forms)
    rehearsals, solve_timings = _solves(config, scratch)
    main_names = _matching(scenarios, config.scenarios)
    further_names = [name for name in _matching(scenarios, config.further_scenarios) if name not in main_names]
    main = [_scenario(config, name, "main") for name in main_names]
    further = [_scenario(config, name, "further") for name in _one_of_each_first(further_names)]

    # The rehearsals compile for longest, so they start before the scenarios.
    checks = [driver, *kernel_checks, graph, *rehearsals, *main]
    timings = [*solve_timings, copy, *kernel_timings]
    rounds = [
        Round(checks, False, 0.45),
        Round([copy, *kernel_timings], True, 0.60),
        Round(timings, True, 0.88),
        # The next two have work only on a slow machine. What was compiled before a step was stopped is in the cache.
        Round(checks, False, 0.90),
        Round(timings, True, END),
        Round([*checks, *further], False, END),
    ]
    return Plan(
        [driver, copy, *kernel_checks, graph, *kernel_timings, *main, *further, *rehearsals, *solve_timings], rounds
    )


def _kernels(config: SimpleNamespace, forms: Sequence[str]) -> tuple[list[Step], list[Step]]:
    """Their checks and their timings. Hops and products with matrices take most of a solve, so they come first."""
    checks, timings = [], []
    for index in sorted(range(len(forms)), key=lambda index: not forms[index].startswith(("hop", "multiply"))):
        name = forms[index]
        if not any(fnmatchcase(name, pattern) for pattern in config.kernels):
            continue
        namesakes = forms[:index].count(name)
        row = f"{name}, form {namesakes + 1}" if namesakes else name
        checked = {"index": index, "size": config.checked_bytes}
        timed = {"index": index, "size": config.timed_bytes}
        check = Step(KERNELS, row, "check", f"{CHECKS}:kernel", config.limits["kernel"], checked)
        checks.append(check)
        timings.append(
            Step(KERNELS, row, "timing", f"{CHECKS}:speed", config.limits["kernel_timing"], timed, after=check)
        )
    return checks, timings


def _solves(config: SimpleNamespace, scratch: Path) -> tuple[list[Step], list[Step]]:
    """The rehearsals, which make the problems and fill the compilers' caches, and the timings."""
    rehearsals, cpu_rehearsals, on_gpu, with_torch, on_cpu, with_cupy = (list[Step]() for _ in range(6))
    limit = config.limits["rehearsal"]
    for number, case in enumerate(config.solves):
        name = case["name"]
        given = {"case": case, "file": str(scratch / f"problem-{number}.pt")}
        rehearsal = Step(name, ON_GPU, "rehearsal", f"{SOLVES}:rehearse", limit, given)
        rehearsals.append(rehearsal)
        cpu_rehearsals.append(Step(name, ON_CPU, "rehearsal", f"{SOLVES}:rehearse_cpu", limit, {"case": case}))
        timing = replace(rehearsal, action="timing", limit=config.limits["solve_timing"], after=rehearsal)
        on_gpu.append(replace(timing, function=f"{SOLVES}:on_gpu"))
        on_cpu.append(replace(timing, row=ON_CPU, function=f"{SOLVES}:on_cpu"))
        if case.get("columns", 1) == 1:
            with_torch.append(replace(timing, row="CG on torch's CSR", function=f"{SOLVES}:with_torch", role="peer"))
            with_cupy.append(replace(timing, row="CuPy's CG", function=f"{SOLVES}:with_cupy", role="peer"))
    return rehearsals + cpu_rehearsals, on_gpu + with_torch + on_cpu + with_cupy


def _scenario(config: SimpleNamespace, name: str, role: Role) -> Step:
    section = SCENARIOS if role == "main" else FURTHER
    return Step(section, name, "check", f"{CHECKS}:scenario", config.limits["scenario"], {"name": name}, role)


def _matching(names: Sequence[str], patterns: Sequence[str]) -> list[str]:
    """In the order of the patterns. One that is no pattern stays, so that a renamed scenario fails and is not lost."""
    found = []
    for pattern in patterns:
        found += [name for name in names if fnmatchcase(name, pattern)] if "*" in pattern else [pattern]
    return list(dict.fromkeys(found))


def _one_of_each_first(names: list[str]) -> list[str]:
    """A scenario's variants are named "scenario-variant"."""
    stems = [name.partition("-")[0] for name in names]
    earlier_variants = {name: stems[:index].count(stems[index]) for index, name in enumerate(names)}
    return sorted(names, key=earlier_variants.__getitem__)
