"""The outcomes so far, as a verdict and a table. They are on disk after every step."""

import json
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from experiments import tables
from experiments.gpu_report.plan import COPY, FURTHER, MACHINE
from experiments.gpu_report.steps import CUT_OFF, NO_TIME, Figures, Outcome, Step

HEADER = ["", "result", "error", "set-up, ms", "time, ms", "iterations", "GB/s", "share of a copy's"]
STATUSES = {"PASSED": 0, "FAILED": 1, "INCOMPLETE": 3}
"""The exit status for each verdict."""


class Results:
    def __init__(self, folder: Path, first: Step) -> None:
        self.folder = folder
        self.start = time.monotonic()
        self.steps = [first]
        self.outcomes: dict[Step, Outcome] = {}
        self.machine = "unknown machine"
        self.is_publishable = False

    def outcome(self, step: Step) -> Outcome:
        return self.outcomes.get(step, NO_TIME)

    def record(self, step: Step, outcome: Outcome) -> None:
        self.outcomes[step] = outcome
        self.write()
        figures = ", ".join(f"{name} {value:.3g}" for name, value in outcome.figures.items())
        parts = filter(None, [outcome.status, outcome.remark, figures])
        print(f"{time.monotonic() - self.start:4.0f} s  {step}: {'; '.join(parts)}", flush=True)

    def pending(self, steps: Sequence[Step]) -> Iterator[Step]:
        """Those that are still to run, and can. One that would only repeat an earlier failure is set aside."""
        for step in steps:
            if not self._is_open(step):
                continue
            if step.after is None or self.outcome(step.after).figures:
                yield step
            elif not self._is_open(step.after):
                self.outcomes[step] = Outcome("skipped", f"the {step.after.action} did not pass")

    def _is_open(self, step: Step) -> bool:
        return self.outcome(step) in (NO_TIME, CUT_OFF)

    def verdict(self) -> str:
        if self.failures():
            return "FAILED"
        is_whole = all(self.outcome(step).status == "passed" for step in self.steps if step.role == "main")
        return "PASSED" if is_whole else "INCOMPLETE"

    def failures(self) -> list[Step]:
        return [step for step in self.steps if step.role != "peer" and self.outcome(step).status == "failed"]

    def summary(self) -> str:
        statuses = [self.outcome(step).status for step in self.steps if step.role != "peer"]
        counts = ", ".join(f"{statuses.count(status)} {status}" for status in ("passed", "failed", "skipped"))
        return f"**{self.verdict()}** after {time.monotonic() - self.start:.0f} s. Of torchmg's steps, {counts}."

    def text(self) -> str:
        sections: dict[str, dict[str, list[Step]]] = {}
        for step in self.steps:
            sections.setdefault(step.section, {}).setdefault(step.row, []).append(step)
        copy = self._figures(sections[MACHINE].get(COPY, [])).get("bandwidth")
        rows: list[list[object]] = []
        for section, members in sections.items():
            rows.append([f"**{section}**"])
            if section == FURTHER:
                rows += self._gathered([step for steps in members.values() for step in steps])
            else:
                rows += [self._row(row, steps, copy) for row, steps in members.items()]
        table = tables.markdown(HEADER, [row + [None] * (len(HEADER) - len(row)) for row in rows])
        return f"{self.summary()} {self.machine}.\n\n{table}"

    def write(self) -> None:
        text = self.text()
        steps = [{"step": str(step), **vars(self.outcome(step))} for step in self.steps]
        record = {"verdict": self.verdict(), "publishable": self.is_publishable, "text": text, "steps": steps}
        for name, contents in (("report.md", text), ("results.json", json.dumps(record, indent=1))):
            unfinished = self.folder / f"{name}.partial"
            unfinished.write_text(contents, "utf-8")
            unfinished.replace(self.folder / name)

    def _figures(self, steps: Sequence[Step]) -> Figures:
        return {name: value for step in steps for name, value in self.outcome(step).figures.items()}

    def _row(self, name: str, steps: Sequence[Step], copy: float | None) -> list[object]:
        figures = self._figures(steps)
        error = f"{figures['error']:.0e}".removesuffix("e+00") if "error" in figures else None
        times = [1e3 * figures[key] if key in figures else None for key in ("set-up", "seconds")]
        row: list[object] = [name, self._result(steps), error, *times, figures.get("iterations")]
        if bandwidth := figures.get("bandwidth"):
            row += [f"{bandwidth / 1e9:,.0f}", copy and bandwidth / copy]
        return row

    def _result(self, steps: Sequence[Step]) -> str:
        remarks = []
        for step in steps:
            outcome = self.outcome(step)
            failed = "failed" if step.role == "peer" else "**FAILED**"
            word = {"passed": "ok", "failed": failed, "skipped": "skipped"}[outcome.status]
            if outcome.status != "passed" and len(steps) > 1:
                word = f"{step.action} {word}"
            if outcome.remark:
                remarks.append(f"{word}: {outcome.remark}")
        return " ".join("; ".join(remarks).replace("|", "¦").split()) or "ok"

    def _gathered(self, steps: Sequence[Step]) -> list[list[object]]:
        """One row for all that have passed, and one that names all that have the same other result."""
        names: dict[str, list[str]] = {}
        for step in steps:
            names.setdefault(self._result([step]), []).append(step.row)
        passed = len(names.pop("ok", []))
        rows: list[list[object]] = [[f"{passed} of {len(steps)}", "ok"]] if passed else []
        return rows + [[", ".join(group), result] for result, group in names.items()]
