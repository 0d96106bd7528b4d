import math

import numpy as np
import pytest
import scipy.signal
import torch
from hypothesis import given
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchmg as mg
from tests.helpers import distance, laplacian, solver
from torchmg import sparse
from torchmg.montecarlo import gauge, statistics, supports
from torchmg.montecarlo.model import Random

SHAPES = st.lists(st.integers(1, 9), min_size=1, max_size=3).map(tuple)


@given(SHAPES, st.sampled_from(["o2", "o5", "cp2", "su3"]), st.sampled_from(["smooth", "constant", "local"]))
def test_the_torch_path_makes_the_same_chain_on_the_manifold(shape, model, kernels):
    options = {"beta": 1.3, "cycles": 3, "warm_up": 2, "chains": 2, "kernels": kernels, "sweeps": 0.5}
    compiled = mg.sample(model, shape, **options)
    with sparse.torch_backend():
        plain = mg.sample(model, shape, **options)
    assert distance(plain.fields, compiled.fields) < 1e-10
    assert all(torch.allclose(plain.series[name], values) for name, values in compiled.series.items())
    if model == "su3":
        assert distance(torch.linalg.det(plain.fields), torch.ones(2, *shape)) < 1e-12
    assert distance(plain.fields.norm(dim=-1), torch.ones(plain.fields.shape[:-1])) < 1e-12


@given(st.lists(st.integers(1, 20), min_size=1, max_size=3).map(tuple), st.sampled_from(["smooth", "constant"]))
def test_the_supports_of_a_pass_share_no_site_or_bond(shape, kernels):
    for layer in range(supports.layer_count(shape, kernels)):
        covered = np.zeros(math.prod(shape))
        for step in supports.passes(shape, layer, kernels):
            kernel, bonds = np.zeros(len(covered)), np.zeros(len(shape) * len(covered))
            np.add.at(kernel, step.sites, np.broadcast_to(step.heights, step.sites.shape))
            np.add.at(bonds, step.rising, 1), np.add.at(bonds, step.falling, -1)
            slopes = [np.roll(kernel.reshape(shape), -1, mu).ravel() - kernel for mu in range(len(shape))]
            assert np.array_equal(bonds, np.concatenate(slopes)) and len(np.unique(step.sites)) == step.sites.size
            assert np.count_nonzero(bonds) == step.rising.size + step.falling.size
            covered += kernel > 0
        assert (covered == 1).all() if layer == 0 else covered.max() == 2


def test_gauge_kernels_are_covariant_and_ignore_the_updated_links():
    shape, cpu = (4, 4, 4, 4), torch.device("cpu")
    model = gauge.WeakCoupling(shape, 2.0, "smooth", cpu)

    def kernel(links):
        random = Random(0, 0, cpu)
        rows = model.supports(3, 1, random)
        return model.kernel(model.hops(model.state_of(links)[0], 3), rows, 2, random), rows

    links, rotation = mg.heatbath(shape, beta=3.0, sweeps=2), mg.hot(shape, seed=1)[0]
    first, rows = kernel(links)
    rotation.view(-1, 2, 2)[model.sites[rows[:, 13]]] = torch.eye(2, dtype=rotation.dtype)  # the centres
    moved = mg.gauge_transform(links, rotation)
    moved[3] = mg.hot(shape, seed=2)[3]
    units, turn = torch.from_numpy(gauge.UNITS[1:]), rotation.view(-1, 2, 2)[model.sites[rows]]
    before, after = (torch.einsum("xza,aij->xzij", k.to(units.dtype), units) for k in (first, kernel(moved)[0]))
    assert distance(after, turn @ before @ turn.mH) < 1e-12


def test_autocorrelation_times_and_error_bars_of_a_known_process():
    noise = np.random.default_rng(0).standard_normal((60, 4000))
    series = torch.from_numpy(scipy.signal.lfilter([1], [1, -0.9], noise))[:, 200:]
    found = [statistics.averages({"x": row[None]}, 200)["x"] for row in series]
    assert np.mean([a.tau for a in found]) == pytest.approx(1.9 / 0.1 / 2, rel=0.08)
    assert np.std([a.mean / a.error for a in found]) == pytest.approx(1, abs=0.25)
    assert np.std([a.tau for a in found]) == pytest.approx(np.mean([a.tau_error for a in found]), rel=0.4)
    for length in (1, 2, 10, 50, 200):
        assert all(statistics.averages({"x": row[None, :length]}, 200)["x"].warning for row in series)
    apart = torch.from_numpy(noise[:4]) + torch.arange(4)[:, None]
    assert "too short" in statistics.averages({"x": apart, "y": torch.from_numpy(noise[:4])}, 200)["y"].warning


def test_a_short_run_says_so():
    samples = mg.sample("o3", (32, 32), beta=1.6, cycles=300, kernels="local")
    assert samples.energy.shape == samples.susceptibility.shape == (300,)
    assert math.isnan(samples.averages["energy"].error) and "too short" in str(samples) and "±" not in str(samples)


def test_steps_are_tuned_in_the_warm_up_only():
    short, long = (mg.sample("o3", (16, 16), beta=1.5, cycles=cycles) for cycles in (1, 100))
    assert short.steps == long.steps and long.acceptance == pytest.approx([0.5] * 4, abs=0.06)


@pytest.mark.parametrize("model", ["cp2", "su2-gauge", "gaussian", "quartic"])
def test_an_interrupted_run_resumes_as_the_same_chain(tmp_path, model):
    named = {"model": model, "shape": (4, 6), "beta": 2.0}
    options = {"gaussian": {"model": solver()}, "quartic": {"model": solver(), "quartic": 1.0}}.get(model, named)
    options |= {"warm_up": 5, "chains": 2, "sweeps": 0.5}
    whole, path = mg.sample(**options, cycles=12), tmp_path / "run"
    for stop in (3, 9):

        def interrupt(done, total, stop=stop):
            if done == stop:
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            mg.sample(**options, cycles=8, checkpoint=path, progress=interrupt, log_dir=tmp_path)
    seen = []
    resumed = mg.sample(**options, cycles=12, checkpoint=path, log_dir=tmp_path, progress=lambda n, _: seen.append(n))
    assert seen[0] == 10 and torch.equal(resumed.fields, whole.fields) and torch.equal(resumed.energy, whole.energy)
    assert resumed.acceptance == whole.acceptance
    logs = [EventAccumulator(str(file)).Reload() for file in tmp_path.glob("events.*")]
    assert sorted(event.step for log in logs for event in log.Scalars("energy")) == list(range(17))
    assert "acceptance/layer 1" in logs[0].Tags()["scalars"]
    before = path.read_bytes()
    with pytest.raises(mg.InputError, match="another seed"):
        mg.sample(**options, seed=1, checkpoint=path)
    with pytest.raises(mg.InputError, match="already has 12"):
        mg.sample(**options, cycles=3, checkpoint=path)
    assert path.read_bytes() == before


def test_threads_do_not_change_the_chain(two_threads):
    both = mg.sample("o3", (64, 64), beta=1.4, cycles=2, warm_up=1, chains=3)
    torch.set_num_threads(1)
    assert torch.equal(mg.sample("O(3)", "64x64", beta=1.4, cycles=2, warm_up=1, chains=3).fields, both.fields)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        ("o1", {"shape": 4, "beta": 1}, "model must be"),
        ("o3", {"shape": 4}, "needs a shape and beta"),
        ("o3", {"shape": 4, "beta": math.nan}, "beta must be"),
        ("o3", {"shape": 4, "beta": 1, "kernels": "smoth"}, "did you mean 'smooth'"),
        ("o3", {"shape": 4, "beta": 1, "observe": lambda s: {"x": s}}, "one real number for each chain"),
        ("su2-gauge", {"shape": 4, "beta": 1}, "two dimensions"),
        (laplacian, {"beta": 1}, "named models"),
        (laplacian, {"mass2": 1}, "mass2 needs it"),
        (lambda: mg.conductance((4, 4)), {}, "singular"),
        (lambda: mg.anderson((4, 4), mass2=-3), {}, "indefinite"),
        (lambda: mg.wilson(mg.cold((4, 4)), mass=1), {}, "not Hermitian"),
    ],
)
def test_bad_input_is_named(model, options, words):
    with pytest.raises(mg.InputError, match=words):
        mg.sample(model() if callable(model) else model, **options)
