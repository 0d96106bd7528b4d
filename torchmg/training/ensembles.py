"""The operators that a learner is trained on, from wherever the user keeps them."""

from collections.abc import Callable, Iterator, Sequence, Sized
from itertools import islice
from typing import cast

from torch.utils.data import DataLoader, Dataset, IterableDataset

from torchmg.operators import NativeOperator, Operator, OperatorLike, Stack, as_native
from torchmg.runtime import transforms
from torchmg.runtime.inputs import InputError

FiniteEnsemble = Sequence[OperatorLike] | Dataset | DataLoader
Ensemble = FiniteEnsemble | Callable[[int], OperatorLike]

transforms.collate_as_list(Operator)


def member_of(item: object, name: str) -> NativeOperator:
    """The operator that an item of an ensemble or of a loader's batch stands for. Every item comes through here."""
    if isinstance(item, tuple | list | dict):
        raise InputError(f"{name} must be an operator alone, not a {type(item).__name__}; a learner needs no labels")
    return as_native(item, name)


def operators_in(batch: object) -> list[object]:
    """The items of what a loader gives at a time: a list, or without `batch_size` one alone."""
    return list(batch) if isinstance(batch, tuple | list) else [batch]


class EnsembleReader:
    """The operators of an ensemble by their index. A loader is read in its own order, and again when it has ended."""

    def __init__(self, ensemble: Ensemble, name: str, *, finite: bool = False) -> None:
        ensemble = [ensemble] if isinstance(ensemble, Stack) else ensemble
        self._ensemble, self._name = ensemble, name
        self._is_stream = isinstance(ensemble, DataLoader | IterableDataset)
        self._stream: Iterator[object] | None = None
        self._position = 0
        is_indexed = isinstance(ensemble, Sequence | Dataset) and not (self._is_stream or isinstance(ensemble, str))
        self.count = len(ensemble) if is_indexed and isinstance(ensemble, Sized) else None
        """None if any index will do."""
        is_endless = (is_indexed or callable(ensemble)) and self.count is None and not isinstance(ensemble, Operator)
        if not (self.count or self._is_stream or (is_endless and not finite)):
            others = " that ends" if finite else ", or a function that gives the i-th"
            raise InputError(f"the {name} must be a list, Dataset or DataLoader of at least one operator{others}")
        if isinstance(ensemble, list | tuple):
            self.all()

    def at(self, index: int) -> NativeOperator:
        if self._is_stream:
            item = self._streamed(index)
        elif isinstance(self._ensemble, Sequence | Dataset):
            item = self._ensemble[index]
        else:
            item = cast(Callable[[int], Operator], self._ensemble)(index)
        return self._checked(item, index)

    def all(self) -> list[NativeOperator]:
        """Each member once."""
        if self._is_stream:
            return [self._checked(item, index) for index, item in enumerate(self._one_pass())]
        return [self.at(index) for index in range(self.count or 0)]

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_stream": None}

    def _checked(self, item: object, index: int) -> NativeOperator:
        return member_of(item, f"member {index} of the {self._name}")

    def _streamed(self, index: int) -> object:
        """The items in between are those of other ranks, or those that a resumed run has seen."""
        stream, self._stream = self._stream, None  # A generator that has raised an error gives nothing more.
        if stream is None or index < self._position:
            stream, self._position = self._endless(), 0
        item = next(islice(stream, index - self._position, None))
        self._stream, self._position = stream, index + 1
        return item

    def _endless(self) -> Iterator[object]:
        while True:
            yield from self._one_pass()

    def _one_pass(self) -> Iterator[object]:
        is_empty = True
        for batch in cast(DataLoader, self._ensemble):
            for item in operators_in(batch):
                is_empty = False
                yield item
        if is_empty:
            raise InputError(f"the {self._name} must give at least one operator each time that it is read")
