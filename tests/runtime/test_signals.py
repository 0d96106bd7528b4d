import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from torchmg.runtime import signals


@pytest.fixture
def handled():
    seen = []
    before = signal.signal(signal.SIGUSR1, lambda number, _: seen.append(number))
    yield seen
    signal.signal(signal.SIGUSR1, before)


def test_a_signal_waits_until_it_is_asked_for_or_the_block_ends(handled):
    handler = signal.getsignal(signal.SIGUSR1)
    with pytest.raises(KeyError), signals.held() as deliver:
        signal.raise_signal(signal.SIGUSR1)
        assert not handled
        deliver()
        with signals.held():
            signal.raise_signal(signal.SIGUSR1)
        assert len(handled) == 1
        raise KeyError
    assert handled == [signal.SIGUSR1] * 2 and signal.getsignal(signal.SIGUSR1) is handler


def test_another_thread_holds_nothing_back(handled):
    def work():
        with signals.held():
            return signal.getsignal(signal.SIGUSR1)

    with ThreadPoolExecutor() as pool:
        assert pool.submit(work).result() is signal.getsignal(signal.SIGUSR1)
