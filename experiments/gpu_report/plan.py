"""Which steps there are, their order, and their shares of the time."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

from experiments.gpu_report.steps import Role, Step

CHECKS, SOLVES = "experiments.gpu_report.checks", "experiments.gpu_report.solves"
MACHINE, KERNELS, SCENARIOS, FURTHER = "The machine", "Kernels", "Scenarios", "Further scenarios"
COPY = "a copy"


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
    rounds = [
        Round(checks, False, 0.50),
        Round([copy, *kernel_timings], True, 0.64),
        Round([*solve_timings, copy, *kernel_timings], True, 0.90),
        Round([*checks, *further], False, 0.97),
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
    on_gpu, on_cpu, ours, others = [], [], [], []
    long, short = config.limits["rehearsal"], config.limits["solve_timing"]
    for number, case in enumerate(config.solves):
        name = case["name"]
        given = {"case": case, "file": str(scratch / f"problem-{number}.pt")}
        rehearsal = Step(name, "torchmg on the GPU", "rehearsal", f"{SOLVES}:rehearse", long, given)
        on_gpu.append(rehearsal)
        on_cpu.append(Step(name, "torchmg on the CPU", "rehearsal", f"{SOLVES}:rehearse_cpu", long, {"case": case}))
        ours.append(Step(name, "torchmg on the GPU", "timing", f"{SOLVES}:on_gpu", short, given, after=rehearsal))
        others.append(Step(name, "torchmg on the CPU", "timing", f"{SOLVES}:on_cpu", short, given, after=rehearsal))
        if case.get("columns", 1) == 1:
            for row, function in (("CG on torch's CSR", "with_torch"), ("CuPy's CG", "with_cupy")):
                others.append(Step(name, row, "timing", f"{SOLVES}:{function}", short, given, "peer", rehearsal))
    return on_gpu + on_cpu, ours + others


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
