"""What a repeated solve asks of the host that drives a GPU: Python's time, and counts of what it starts.

The interpreter is far too slow to be timed around. So a solve is first made on the torch back end, and every number
that it reads from the device is noted. The Triton back end then makes the same solve as a *rehearsal*: its kernels do
nothing, and each read gets the number that was noted. The host takes the path that it would take with a GPU.
"""

import statistics
import sys
import time
import warnings
from collections import Counter, defaultdict, deque
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from unittest import mock

import torch

from tests.device import memory, operations, simulated, traffic
from torchmg import sparse
from torchmg.sparse.gpu import backend

COSTS = {"triton": 20e-6, "torch": 5e-6, "graphs": 10e-6, "waits": 10e-6, "uploads": 10e-6, "captured": 25e-6}
"""The seconds that the host is assumed to spend, beyond the Python that is timed here: in Triton's launcher, in CUDA's
launch of one of torch's operations or of a graph, in a copy from or to the device, and in capturing one kernel."""
READS = ("tolist", "cpu", "item", "__bool__", "__float__", "__int__")


class Rehearsal:
    """`solve()` repeats a solve of a solver on the simulated device."""

    def __init__(self, solve):
        self.solve = solve
        self.noted = defaultdict(list)
        self.left = {}
        self.simulating = 0.0
        """The seconds that have gone into the simulation of the device."""
        self._depth = 0
        self._results = {}
        with sparse.torch_backend():
            solve()  # It derives the matrices.
            with self._reading(self._note):
                self.solution = solve()

    def counts(self):
        """Of the next solve. "torch" and "triton" are the launches from Python."""
        before = operations.seen.copy()
        self._rewind()
        with self._staged(), simulated.counting() as counted:
            captured = self._play()
        triton = sum(count for name, count in (operations.seen - before).items() if name.startswith("triton."))
        own = {"triton": triton, "torch": counted["launches"] - triton, "captured": captured}
        return Counter({name: own.get(name, counted[name]) for name in COSTS})

    def seconds(self, solves):
        """The least time of so many solves, without that of the simulation."""
        times = []
        with self._staged(), self._timing_operations():
            detour = self._detour()
            for _ in range(solves + 1):  # The first notes the results of the operations.
                self._rewind()
                start = time.thread_time()
                self._play()
                times.append(time.thread_time() - start - self.simulating - self.dispatched * detour)
        return min(times[1:])

    def _detour(self):
        """How much longer torch takes to reach an operation that is written in Python, as the simulated ones are."""

        def seconds_of_a_view(tensor, calls=200):
            self._rewind()
            start = time.thread_time()
            for _ in range(calls):
                tensor.view(-1)
            return (time.thread_time() - start - self.simulating) / calls

        real = torch.zeros(1)
        here = memory.to_device(real)
        return statistics.median(seconds_of_a_view(here) - seconds_of_a_view(real) for _ in range(5))

    def _rewind(self):
        self.left = {place: deque(map(_copied, values)) for place, values in self.noted.items()}
        self.captured = self.dispatched = 0
        self.simulating = 0.0

    def _play(self):
        solution = self.solve()
        assert (solution.history, solution.fallbacks) == (self.solution.history, ())
        return self.captured

    def _note(self, read, tensor, place):
        value = read(tensor)
        self.noted[place].append(_copied(value))
        return value

    def _recall(self, read, tensor, place):
        operations.counts["waits"] += 1
        return self.left[place].popleft()

    @contextmanager
    def _reading(self, instead):
        """A read is known by the line that makes it. Only for a hash does that line depend on the back end."""

        def replaced(read):
            def method(tensor):
                if not memory.is_simulated(tensor):
                    return read(tensor)
                caller = sys._getframe(1)
                is_hash = caller.f_code.co_name.startswith("fingerprint")
                return instead(read, tensor, "hash" if is_hash else (caller.f_code, caller.f_lineno))

            return method

        with mock.patch.multiple(torch.Tensor, **{name: replaced(getattr(torch.Tensor, name)) for name in READS}):
            yield

    @contextmanager
    def _staged(self):
        """Kernels do nothing, so their checks are taken as passed."""
        from triton.runtime.interpreter import InterpretedFunction

        def launch(kernel, *arguments, **options):
            if operations.capturing:
                self.captured += 1
            else:
                operations.launched(f"triton.{kernel.__name__}")

        def equal(first, second):
            operations.counts["waits"] += 1
            return True

        with ExitStack() as stack:
            stack.enter_context(self._reading(self._recall))
            stack.enter_context(mock.patch.object(InterpretedFunction, "run", launch))
            stack.enter_context(mock.patch.object(torch, "equal", equal))
            stack.enter_context(mock.patch.object(backend, "trusted", set()))
            stack.enter_context(mock.patch.object(backend.comparison, "run", lambda *_: SimpleNamespace(flaw=None)))
            yield

    @contextmanager
    def _timing_operations(self):
        """Registers the device's operations once more, each with a clock around it."""
        library = torch.library.Library("aten", "IMPL")

        def register(operation, kernel, key):
            if kernel is not torch.library.fallthrough_kernel:
                library.impl(operation, self._timed(kernel), key, allow_override=True)

        with warnings.catch_warnings(), mock.patch.object(operations, "_library", SimpleNamespace(impl=register)):
            warnings.simplefilter("ignore")
            operations.register()
        try:
            yield
        finally:
            library._destroy()
            self._results.clear()

    def _timed(self, kernel):
        """An operation gives the result that it gave in the first solve. Its arithmetic would empty the caches of the
        processor, which that on a GPU does not."""
        is_view = getattr(kernel, "func", None) is operations._as_on_cpu

        def timed(*arguments, **options):
            if self._depth:
                return kernel(*arguments, **options)
            start, self._depth = time.thread_time(), 1
            self.dispatched += 1
            try:
                if is_view:
                    return kernel(*arguments, **options)
                if (key := (kernel, self.dispatched)) not in self._results:
                    self._results[key] = kernel(*arguments, **options)
                return self._results[key]
            finally:
                self._depth = 0
                self.simulating += time.thread_time() - start

        return timed


def _copied(value):
    return value.clone() if isinstance(value, torch.Tensor) else value


def assumed_seconds(counts):
    return sum(COSTS[name] * count for name, count in counts.items())
