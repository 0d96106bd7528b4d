"""A damaged cache of kernels is compiled again, and is then whole."""

import shutil

import numba
import pytest

from torchmg.sparse.compiler import specialise

CONSTANT = 0x123456789ABCD


def shifted(value):
    return value + CONSTANT


def other_code(data):
    """Still a valid file, whose machine code adds another number."""
    changed = data.replace(CONSTANT.to_bytes(8, "little"), (CONSTANT ^ 1).to_bytes(8, "little"))
    return changed if changed != data else data[:-20] + bytes([data[-20] ^ 1]) + data[-19:]


DAMAGE = {
    "empty": lambda file: file.write_bytes(b""),
    "cut": lambda file: file.write_bytes(file.read_bytes()[:-30]),
    "zeros": lambda file: file.write_bytes(bytes(file.stat().st_size)),
    "a bit": lambda file: file.write_bytes(other_code(file.read_bytes())),
    "missing": lambda file: file.unlink(),
}
COMPILERS = {"njit": numba.njit, "cfunc": numba.cfunc}


def compiled(compiler):
    """Its value at 1, and whether it came from the cache."""
    function = specialise.cached(COMPILERS[compiler], shifted, "int64(int64)")
    if compiler == "cfunc":
        return function.ctypes(1), bool(function.cache_hits)
    return function(1), bool(function.stats.cache_hits)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


@pytest.mark.parametrize("compiler", COMPILERS)
@pytest.mark.parametrize("suffix", ["nbc", "nbi", "sha256"])
def test_any_damage_to_any_file(cache, compiler, suffix):
    assert [compiled(compiler) for _ in range(2)] == [(CONSTANT + 1, False), (CONSTANT + 1, True)]
    for name, damage in DAMAGE.items():
        (file,) = cache.rglob(f"*.{suffix}")
        damage(file)
        assert [compiled(compiler) for _ in range(2)] == [(CONSTANT + 1, False), (CONSTANT + 1, True)], name


def test_damage_that_cannot_be_removed_is_passed_by(cache):
    compiled("njit")
    (file,) = cache.rglob("*.nbi")
    shutil.move(file, cache / "aside")
    file.mkdir()
    assert compiled("njit") == (CONSTANT + 1, False)
