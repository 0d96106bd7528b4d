"""Runs steps in processes of their own, and outlives their crashes and hangs."""

import json
import os
import select
import signal
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import count, islice
from pathlib import Path

from experiments.gpu_report import ROOT
from experiments.gpu_report.steps import CUT_OFF, Outcome, Step

GRACE = 3.0
"""Seconds that a process is given to end, by its own timer or after it has been killed."""
THREAD_VARIABLES = "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"


class Worker:
    def __init__(self, device: str, scratch: Path, log: Path, threads: int) -> None:
        environment = os.environ | dict.fromkeys(THREAD_VARIABLES, str(threads))
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
        environment["PYTHONOPTIMIZE"] = ""  # The scenarios judge by `assert`.
        self.log = log
        with log.open("w") as file:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "experiments.gpu_report.worker", device, str(scratch)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=file,
                cwd=ROOT,
                env=environment,
                start_new_session=True,  # Its compilers then end with it.
            )
        assert self.process.stdin and self.process.stdout
        self.requests, self.answers = self.process.stdin, self.process.stdout

    def fileno(self) -> int:
        return self.answers.fileno()

    def begin(self, step: Step) -> None:
        self.step = step
        self.due = time.monotonic() + step.limit
        request = {"title": str(step), "function": step.function, "arguments": step.arguments, "limit": step.limit}
        with suppress(BrokenPipeError):  # `outcome` then says that it has died.
            self.requests.write(json.dumps(request).encode() + b"\n")
            self.requests.flush()

    def outcome(self) -> Outcome:
        """Call this once the process has answered or ended."""
        line = self.answers.readline()
        if line.endswith(b"\n"):
            return Outcome(**json.loads(line))
        if time.monotonic() >= self.due:
            return self.hung()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(GRACE)
        code = self.process.returncode or 0
        cause = signal.strsignal(-code) if code < 0 else f"exit status {code}"
        return Outcome("failed", f"its process died ({cause}); see {self.log.name}")

    def hung(self) -> Outcome:
        return Outcome("failed", f"no answer within {self.step.limit:g} s; see {self.log.name}")

    def kill(self) -> None:
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)

    def close(self) -> None:
        self.kill()
        with suppress(subprocess.TimeoutExpired):  # A process that is stuck in the driver may never end.
            self.process.wait(GRACE)
        with suppress(BrokenPipeError):
            self.requests.close()
        self.answers.close()


class Pool:
    def __init__(self, device: str, scratch: Path, logs: Path) -> None:
        self.device = device
        self.scratch = scratch
        self.logs = (logs / f"worker-{number}.log" for number in count(1))

    def run(self, steps: Iterable[Step], workers: int, threads: int, deadline: float) -> Iterator[tuple[Step, Outcome]]:
        """Outcomes as they come. Steps start in their order, and those that have not started by the deadline have none.

        A process is not used again after a failure, since an error of CUDA or a fallback would last.
        """
        waiting = iter(steps)
        idle: list[Worker] = []
        busy: list[Worker] = []
        try:
            while time.monotonic() < deadline:
                for step in islice(waiting, workers - len(busy)):
                    busy.append(idle.pop() if idle else Worker(self.device, self.scratch, next(self.logs), threads))
                    busy[-1].begin(step)
                if not busy:
                    break
                for worker, outcome in _finished(busy, deadline):
                    yield worker.step, outcome
                    busy.remove(worker)
                    if outcome.status == "failed":
                        worker.close()
                    else:
                        idle.append(worker)
            for worker in busy:
                yield worker.step, CUT_OFF
        finally:
            for worker in idle + busy:  # They end side by side, since freeing a GPU's context takes a while.
                worker.kill()
            for worker in idle + busy:
                worker.close()


def _finished(busy: list[Worker], deadline: float) -> list[tuple[Worker, Outcome]]:
    """Waits until a worker has answered, died or hung, or until the deadline."""
    until = min(deadline, *(worker.due + GRACE for worker in busy))
    ready = select.select(busy, [], [], max(until - time.monotonic(), 0))[0]
    overdue = [worker for worker in busy if worker not in ready and time.monotonic() >= worker.due + GRACE]
    return [(worker, worker.outcome()) for worker in ready] + [(worker, worker.hung()) for worker in overdue]
