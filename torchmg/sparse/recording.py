"""A tape of kernel launches, from which a whole Krylov step runs in one call: a loop on the CPU, a graph on a GPU."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

from numpy.typing import NDArray
from torch import Tensor

from torchmg.sparse.compaction import unrounded

T = TypeVar("T")


class Recording:
    """`program` holds the latest launches. Each of the `earlier` programs is followed by a call back into Python.

    A back end's subclass chooses the kind of sequence that a program is, and plays one.
    """

    def __init__(self, empty: Any) -> None:
        self.program = empty
        self.earlier: list[tuple[Any, Callable[[], object]]] = []
        self.keep_alive: list[object] = []
        self.complete = True
        self.nbytes = 0
        """The memory that it holds for the results of its launches."""
        self.owned: dict[int, NDArray] = {}
        self.idle: dict[int, list[NDArray]] = {}
        """Buffers that several results use in turn, by their address; and by their size those that none uses now."""

    def hold(self, arguments: Iterable[object]) -> None:
        """Keeps a launch's arguments from being freed, apart from those in its own buffers."""
        for argument in arguments:
            if not (isinstance(argument, Tensor) and argument.untyped_storage().data_ptr() in self.owned):
                self.keep_alive.append(argument)

    def play(self, program: Any, nested: bool) -> None:
        """It is `nested` while a function that calls this one is being recorded."""
        raise NotImplementedError

    def finish(self) -> None:
        """Called once, when the function that is being recorded has returned."""

    def playable(self) -> bool:
        return self.complete

    def call_back(self, then: Callable[[], object]) -> None:
        self.earlier.append((self.program, then))
        self.program = self.program[:0]

    def extend(self, inner: "Recording") -> None:
        """Appends the launches of a function that was recorded on its own."""
        self.keep_alive.append(inner)
        if not inner.playable() or type(inner) is not type(self):
            self.complete = False
            return
        for program, then in inner.earlier:
            self.program = self.program + program
            self.call_back(then)
        self.program = self.program + inner.program

    def replayed(self, function: Callable[[], T]) -> Callable[[], T]:
        """Records the kernels that the first call launches, and plays them from then on."""
        return Replayed(self, function)


class Replayed(Generic[T]):
    def __init__(self, tape: Recording, function: Callable[[], T]) -> None:
        self.tape = tape
        self.function = function
        self.results: list[T] = []

    def __call__(self) -> T:
        tape, outer = self.tape, recording.get()
        if not self.results:
            with recording_to(tape):
                self.results = [self.function()]
            tape.finish()
        elif outer is None:
            self._again(nested=False)
        else:
            with recording_to(None):
                self._again(nested=True)
        if outer is not None:
            outer.extend(tape)
        return self.results[0]

    def _again(self, nested: bool) -> None:
        tape = self.tape
        if not tape.playable():
            self.results = [self.function()]
            return
        for program, then in tape.earlier:
            tape.play(program, nested)
            then()
        tape.play(tape.program, nested)


def held_bytes(*functions: Callable[[], object]) -> int:
    """The memory that the tapes hold, of those functions that are replayed."""
    return sum(function.tape.nbytes for function in functions if isinstance(function, Replayed))


recording: ContextVar[Recording | None] = ContextVar("recording", default=None)


@contextmanager
def recording_to(tape: Recording | None) -> Iterator[None]:
    token = recording.set(tape)
    try:
        yield
    finally:
        recording.reset(token)


def off_the_tape() -> None:
    """Declare that what follows is not done by kernels, so that the function being recorded cannot be replayed."""
    if (tape := recording.get()) is not None:
        tape.complete = False


def eagerly(function: Callable[[], Tensor]) -> Tensor:
    """`function()`, which may do anything and returns a new tensor. A replay calls it again at this point."""
    function = unrounded()(function)  # It may be a user's module, and a replay calls it from outside any pass.
    if (tape := recording.get()) is None:
        return function()
    with recording_to(None):
        result = function()
    tape.call_back(lambda: result.copy_(function()))
    return result


def plain(tensor: Tensor) -> Tensor:
    """The tensor as kernels take it: with its values in memory as they read, in C order."""
    if tensor.is_contiguous() and not (tensor.is_conj() or tensor.is_neg()):
        return tensor
    off_the_tape()
    return tensor.resolve_conj().resolve_neg().contiguous()
