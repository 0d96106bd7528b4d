"""The tape of a step on a GPU, which is played as a CUDA graph.

Only kernels are captured, so a capture allocates nothing and runs none of the step's Python. Results that no one holds
after the step share buffers, as they would have shared the allocator's memory.
"""

import weakref
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import torch
from torch import Tensor, UntypedStorage

from torchmg.runtime import devices, forks
from torchmg.sparse import health
from torchmg.sparse.lazy import without_collection
from torchmg.sparse.recording import Recording

if TYPE_CHECKING:
    import triton.language as tl
    from triton.runtime import KernelInterface

Constant: TypeAlias = "int | str | tuple | tl.dtype"
"""The value of a kernel's `constexpr` argument, or of an option of its launch."""


class Launch(NamedTuple):
    kernel: "KernelInterface"
    grid: tuple[int, ...]
    arguments: tuple
    constants: "dict[str, Constant]"
    written: tuple[int, ...]
    """The positions of the arguments that the kernel changes."""
    created: tuple[int, ...] = ()
    """Those among them whose memory held nothing of use before."""

    def run(self) -> None:
        self.kernel[self.grid](*self.arguments, **self.constants)


class _Result:
    """Memory that was allocated during the recording. The tape does not hold it, so that it can be freed."""

    def __init__(self, storage: UntypedStorage) -> None:
        self.original, self.size = weakref.ref(storage), storage.nbytes()
        self.first = self.last = -1
        self.storage: UntypedStorage | None = None


class _View(NamedTuple):
    result: _Result
    dtype: torch.dtype
    offset: int
    length: int


class Tape(Recording):
    def __init__(self, device: torch.device) -> None:
        super().__init__([])
        self.device = device
        self._results: weakref.WeakKeyDictionary[UntypedStorage, _Result] = weakref.WeakKeyDictionary()
        self._used: list[_Result] = []
        self._count = 0
        self._graphs: dict[int, torch.cuda.CUDAGraph | None] = {}

    def allocated(self, tensor: Tensor) -> None:
        self._results[tensor.untyped_storage()] = _Result(tensor.untyped_storage())

    def add(self, launch: Launch) -> None:
        arguments = list(launch.arguments)
        created = []
        for index, argument in enumerate(arguments):
            if isinstance(argument, Tensor) and (result := self._results.get(argument.untyped_storage())):
                if result.first < 0:
                    result.first = self._count
                    self._used.append(result)
                if result.first == self._count and index in launch.written:
                    created.append(index)
                result.last = self._count
                arguments[index] = _View(result, argument.dtype, int(argument.storage_offset()), len(argument))
        self.program.append(launch._replace(arguments=tuple(arguments), created=tuple(created)))
        self._count += 1

    def finish(self) -> None:
        if not self.complete:
            self.program, self.earlier = [], []
            return
        latest: list[_Result] = []  # The latest user of each shared buffer.
        for result in self._used:
            result.storage = result.original()
            if result.storage is None:
                vacant = [user for user in latest if user.last < result.first and user.size == result.size]
                if vacant:
                    latest.remove(vacant[-1])
                result.storage = vacant[-1].storage if vacant else self._buffer(result.size)
                latest.append(result)
        self.nbytes = sum({id(result.storage): result.size for result in self._used}.values())
        for program in (*(program for program, _ in self.earlier), self.program):
            program[:] = [launch._replace(arguments=tuple(map(self._tensor, launch.arguments))) for launch in program]

    def playable(self) -> bool:
        return self.complete and health.failure(self.device) is None

    def play(self, program: list[Launch], nested: bool) -> None:
        if not devices.is_gpu(self.device):
            return _one_by_one(program)
        is_graph = bool(program) and not nested and self.playable()
        if is_graph and (graph := self._graphs.get(id(program))) is not None:
            return graph.replay()  # It selects its device itself.
        with devices.as_current(self.device):
            if is_graph:
                self._graphs[id(program)] = _played_and_captured(program, self.device)
            else:
                _one_by_one(program)

    def _buffer(self, size: int) -> UntypedStorage:
        return torch.empty(size, dtype=torch.uint8, device=self.device).untyped_storage()

    def _tensor(self, argument: Tensor | int | _View) -> Tensor | int:
        if not isinstance(argument, _View):
            return argument
        tensor: Any = torch.empty(0, dtype=argument.dtype, device=self.device)
        return tensor.set_(argument.result.storage, argument.offset, (argument.length,))


_one_capture_at_a_time = forks.lock()


def _one_by_one(program: list[Launch]) -> None:
    for launch in program:
        launch.run()


def _played_and_captured(program: list[Launch], device: torch.device) -> torch.cuda.CUDAGraph | None:
    """Takes the step, and gives its graph if a replay from the same state left the same bits as the launches did."""
    outputs = list(_outputs(program))
    before = [None if created else words.clone() for words, created in outputs]

    def checksums_after(step: Callable[[], None]) -> Tensor:
        for (words, _), state in zip(outputs, before, strict=True):
            words.fill_(-1) if state is None else words.copy_(state)
        step()
        return torch.stack([words.sum(dtype=torch.int32) for words, _ in outputs])

    expected = checksums_after(lambda: _one_by_one(program))
    try:
        graph = _captured(program, device)
        if torch.equal(checksums_after(graph.replay), expected):
            return graph
        flaw = "disagrees with the step that it was captured from"
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        flaw = f"could not be captured ({health.summary(error)})"
    checksums_after(lambda: _one_by_one(program))
    health.give_up(device, f"the CUDA graph of a Krylov step {flaw}")
    return None


def _outputs(program: list[Launch]) -> Iterator[tuple[Tensor, bool]]:
    """The memory that the program writes, and whether that is new to it rather than state from before."""
    created: dict[UntypedStorage, bool] = {}
    written: dict[UntypedStorage, Tensor] = {}
    for launch in program:
        tensors = {index: a for index, a in enumerate(launch.arguments) if isinstance(a, Tensor)}
        for index in (*launch.created, *tensors):
            created.setdefault(tensors[index].untyped_storage(), index in launch.created)
        written |= {tensors[index].untyped_storage(): tensors[index] for index in launch.written}
    for storage, tensor in written.items():
        yield tensor.new_empty(0, dtype=torch.int32).set_(storage), created[storage]


def _captured(program: list[Launch], device: torch.device) -> torch.cuda.CUDAGraph:
    # `torch.cuda.graph` would wait for the device and empty torch's cache, at each capture. A collection could free
    # another graph, which CUDA forbids during a capture.
    gpu = devices.runtime(device)
    graph = gpu.CUDAGraph()
    with _one_capture_at_a_time, without_collection(), gpu.stream(gpu.Stream(device)):
        graph.capture_begin(capture_error_mode="thread_local")
        try:
            _one_by_one(program)
        finally:
            graph.capture_end()
    return graph
