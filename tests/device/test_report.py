"""The GPU report: a whole run on the simulated device, and its verdict when steps go wrong."""

import json
import os
import sys
import time
import warnings
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse.linalg
import torch
import triton
import yaml
from triton.runtime import interpreter

import torchmg as mg
from experiments.gpu_report import __main__ as report
from experiments.gpu_report import checks, peers, plan, pool
from experiments.gpu_report.device import on_device
from experiments.gpu_report.problems import Problem
from experiments.gpu_report.steps import CUT_OFF, Outcome, Step
from tests.device import scenarios, simulated, traffic
from torchmg import sparse
from torchmg.runtime import devices
from torchmg.sparse import health
from torchmg.sparse.gpu import old_interpreter
from torchmg.sparse.selftest import survey, timing

SETTINGS = yaml.safe_load(report.CONFIG.read_text("utf-8"))
NAMES = [str(form) for form in survey.usual_forms()]


def step(name, limit=60, **options):
    return Step("Trouble", name, "check", f"tests.device.report_steps:{name}", limit, **options)


def run(tmp_path, *flags):
    """The exit status, and the table's cells by the name of their row."""
    status = report.main(["--output", str(tmp_path), "--workers", "1", *flags])
    lines = (tmp_path / "gpu_report" / "report.md").read_text("utf-8").splitlines()
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines[2:]]
    assert len({len(row) for row in rows}) == 1
    return status, {row[0]: dict(zip(rows[0], row, strict=True)) for row in rows[2:]}


@pytest.fixture
def planned(monkeypatch):
    """Makes the report consist of these steps, on a machine that is not looked at."""

    def use(*steps):
        monkeypatch.setattr(plan, "first_step", lambda _: replace(step("machine"), section=plan.MACHINE))
        rounds = [plan.Round([one], False, 1.0) for one in steps]
        monkeypatch.setattr(plan, "plan", lambda *_: plan.Plan(list(steps), rounds))

    return use


def test_a_whole_report(tmp_path, monkeypatch):
    case = {"name": "chain", "shape": [6], "small": [6], "operator": "conductance", "options": {"mass2": 1.0}}
    small = {"kernels": ["scale *"], "scenarios": ["prepared_links-ape"], "solves": [case]}
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(SETTINGS | {"quick": SETTINGS["quick"] | small}))
    real = plan.plan

    def in_one_round(*given):
        """Each round would import torch again."""
        steps, rounds = real(*given)
        order = dict.fromkeys(one for part in rounds for one in part.steps)
        assert set(order) == set(steps)
        return plan.Plan(steps, [plan.Round(list(order), False, 1.0)])

    monkeypatch.setattr(plan, "plan", in_one_round)
    status, rows = run(tmp_path, "--device", "sim", "--config", str(tmp_path / "config.yaml"))
    assert status == 0, rows
    assert rows["prepared_links-ape"]["result"] == rows["replay of a CUDA graph"]["result"] == "ok"
    assert rows["scale (complex64)"]["share of a copy's"] and rows["CuPy's CG"]["result"].startswith("skipped")
    for name in ("torchmg on the GPU", "torchmg on the CPU", "CG on torch's CSR"):
        assert rows[name]["result"] == "ok" and float(rows[name]["error"]) < 1e-7 and rows[name]["time, ms"]
    assert report.main(["--publish-saved", str(tmp_path / "gpu_report")]) == report.CANNOT_RUN


def test_what_goes_wrong_fails_and_loses_nothing_else(tmp_path, planned, monkeypatch):
    monkeypatch.setattr(pool, "GRACE", 0.5)
    wrong = step("with_a_wrong_kernel", arguments={"index": NAMES.index("scale (complex64)"), "size": 1000})
    timed = replace(step("passes"), row="its timing", after=wrong)
    planned(wrong, timed, step("crashes"), step("hangs", 0.3), step("freezes", 0.3), step("raises"), step("passes"))
    status, rows = run(tmp_path, "--device", "sim")
    results = {name: row["result"] for name, row in rows.items()}
    assert status == 1 and results["passes"] == "ok" and results["its timing"] == "skipped: the check did not pass"
    causes = {
        "with_a_wrong_kernel": "differs from the reference by 1.0e-03",
        "crashes": "Segmentation fault",
        "hangs": "no answer",
        "freezes": "no answer",
        "raises": "illegal memory access",
    }
    for name, cause in causes.items():
        assert results[name].startswith("**FAILED**") and cause in results[name]


@pytest.mark.parametrize(
    ("name", "role", "status"),
    [
        ("lacks_a_package", "main", 3),
        ("lacks_a_package", "further", 0),
        ("raises", "further", 1),
        ("raises", "peer", 0),
    ],
)
def test_which_steps_count_for_the_verdict(tmp_path, planned, name, role, status):
    planned(step(name, role=role))
    found, rows = run(tmp_path)
    assert found == status and not rows[name]["result"].startswith("ok")


def test_what_has_no_time_is_named_and_not_passed(tmp_path, planned):
    planned(step("hangs", arguments={"note": str(tmp_path / "process")}), step("passes"))
    status, rows = run(tmp_path, "--budget", "3")
    assert status == 3 and rows["passes"]["result"] == "skipped: no time" and "time" in rows["hangs"]["result"]
    for process in tmp_path.glob("process"):
        with pytest.raises(ProcessLookupError):
            os.kill(int(process.read_text()), 0)


def test_a_process_is_used_again_until_it_fails(tmp_path):
    steps = [step("passes"), step("passes"), step("raises"), step("passes")]
    outcomes = dict(pool.Pool("sim", tmp_path, tmp_path).run(steps, 1, 1, time.monotonic() + 60))
    first, second, _, last = (outcomes[one].figures.get("process") for one in steps)
    assert first == second != last and CUT_OFF not in outcomes.values()


def test_results_are_on_disk_before_the_end(tmp_path, planned, monkeypatch):
    planned(step("passes"), step("raises"))
    seen, begin = [], pool.Worker.begin

    def looking(worker, one):
        seen.append(json.loads((tmp_path / "gpu_report" / "results.json").read_text()))
        begin(worker, one)

    monkeypatch.setattr(pool.Worker, "begin", looking)
    run(tmp_path)
    assert [saved["verdict"] for saved in seen] == ["INCOMPLETE"] * 3 and "| passes | ok |" in seen[-1]["text"]


def test_no_run_destroys_an_earlier_report(tmp_path, planned, monkeypatch):
    planned(step("passes"))
    assert run(tmp_path)[0] == run(tmp_path)[0] == 0
    absent = Outcome("skipped", facts={"absent": "no CUDA"})
    monkeypatch.setattr(report, "_measure", lambda _, results, pool: results.record(results.steps[0], absent))
    assert run(tmp_path)[0] == 2
    reports = {path.parent.name: path.read_text("utf-8")[:10] for path in tmp_path.glob("*/report.md")}
    assert reports == {"gpu_report": "**PASSED**", "gpu_report.1": "**PASSED**"}


def test_bad_arguments_are_no_verdict(tmp_path, capsys):
    (file := tmp_path / "results.json").write_text('{"budgets": 5}')
    assert report.main(["--output", str(file)]) == report.main(["--publish-saved", str(tmp_path)]) == 2
    with pytest.raises(SystemExit, match="2"):
        report.main(["--config", str(file)])
    assert "must give values for some of budget" in capsys.readouterr().err


def test_publishing(tmp_path, planned, monkeypatch):
    assert "<!-- gpu-report -->\n" in (report.ROOT / "docs" / "measurements" / "gpu.md").read_text()
    (tmp_path / "docs").mkdir()
    page = tmp_path / "docs" / "gpu.md"
    page.write_text("<!-- gpu-report -->\nnothing yet\n<!-- end -->\n")
    monkeypatch.setattr(report, "ROOT", tmp_path)
    planned(step("passes"))
    for flags in (["--device", "sim"], ["--quick"]):
        with pytest.raises(SystemExit):
            run(tmp_path, "--publish", *flags)
    assert run(tmp_path, "--publish")[0] == 0
    assert page.read_text().startswith("<!-- gpu-report -->\n**PASSED**") and "Some card" in page.read_text()


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_without_a_gpu():
    outcome = checks.machine("cuda")
    assert outcome.status == "skipped" and "CUDA" in outcome.facts["absent"]


def test_a_fallback_is_a_failure(monkeypatch):
    @on_device
    def good(device):
        return Outcome(figures={"error": 0.0})

    monkeypatch.setattr("gc.collect", int)
    assert good("sim").status == "passed"
    with sparse.torch_backend():
        assert good("sim").status == "failed"
    health.failures[simulated.DEVICE] = "a kernel is wrong"
    assert good("sim") == Outcome("failed", "a kernel is wrong", {"error": 0.0})


def test_the_real_plan_has_every_kernel_and_times_alone(tmp_path):
    steps, rounds = plan.plan(SimpleNamespace(**SETTINGS), NAMES, list(scenarios.SCENARIOS), tmp_path)
    rows = {section: {one.row for one in steps if one.section == section} for section in {s.section for s in steps}}
    assert rows[plan.SCENARIOS] | rows[plan.FURTHER] == set(scenarios.SCENARIOS)
    assert set(SETTINGS["quick"]["scenarios"]) <= set(scenarios.SCENARIOS)
    assert len(rows[plan.KERNELS]) == len(NAMES) + 1
    assert all((one.action == "timing") == part.alone for part in rounds for one in part.steps)


@pytest.mark.parametrize(("launch", "includes_host"), [(1e-6, False), (1e-3, False), (1.0, True)])
def test_a_kernel_is_timed_without_its_launch(monkeypatch, launch, includes_host):
    """A model of a GPU with a queue, on which a kernel takes 20 µs and a copy 100."""
    clock = SimpleNamespace(host=0.0, device=0.0)

    def queue(on_host, on_device):
        clock.host += on_host
        clock.device = max(clock.device, clock.host) + on_device

    class Event(simulated.Event):
        def record(self):
            queue(0, 0)
            self.time = clock.device

        def query(self):
            return self.time <= clock.host

        def synchronize(self):
            clock.host = max(clock.host, self.time)

    monkeypatch.setattr(devices, "runtime", lambda _: SimpleNamespace(device=nullcontext, Event=Event))
    monkeypatch.setattr(timing, "CALLS", 10)
    monkeypatch.setattr(timing, "HEAD_STARTS", (32, 128, 512))
    taken = timing.on_gpu(partial(queue, launch, 20e-6), simulated.DEVICE, partial(queue, 5e-6, 100e-6))
    assert taken.includes_host == includes_host and (includes_host or taken.seconds == pytest.approx(20e-6))


def test_a_timed_orthogonalisation_stays_within_its_slots(monkeypatch):
    """Each call takes a new slot unless it is told otherwise, and only the first few have memory."""
    index = [form.primitive for form in survey.usual_forms()].index("orthogonalise")
    made, start = [], sparse.Directions.__init__
    monkeypatch.setattr(sparse.Directions, "__init__", lambda one, *rest: made.append(one) or start(one, *rest))
    monkeypatch.setattr(timing, "CALLS", 3)
    with traffic.watched(lambda: [group for directions in made for group in directions.groups]):
        assert checks.speed("sim", index=index, size=1000).status == "passed"


@pytest.mark.parametrize("is_hermitian", [True, False])
@pytest.mark.parametrize("peer", [peers.torch_cg, peers.cupy_cg])
def test_the_other_solvers_against_a_dense_solve(monkeypatch, peer, is_hermitian):
    """NumPy and SciPy stand in for CuPy, which copies their interfaces."""
    for name, module in {
        "cupy": np,
        "cupyx.scipy.sparse": scipy.sparse,
        "cupyx.scipy.sparse.linalg": scipy.sparse.linalg,
    }.items():
        monkeypatch.setitem(sys.modules, name, module)
    operator = mg.conductance((5, 5), mass2=0.1) if is_hermitian else mg.wilson(mg.hot((4, 4), group="u1"), mass=0.5)
    matrix = operator.to_scipy()
    f = np.sin(np.arange(matrix.shape[0])).astype(matrix.dtype)
    x = np.linalg.solve(matrix.toarray(), f)
    problem = Problem(None, None, matrix, is_hermitian, f[None], x[None])
    solve = peer(peers.System.of(matrix, is_hermitian, f), torch.device("cpu"))
    assert problem.judged(solve(1000)[0], {}).status == "passed"
    assert "residual" in problem.judged(solve(3)[0], {}).remark


def test_a_small_residual_does_not_excuse_an_error():
    matrix, x = scipy.sparse.diags_array([1.0, 1e-12]).tocsr(), np.ones((1, 2))
    problem = Problem(None, None, matrix, True, (matrix @ x.T).T, x)
    assert "error" in problem.judged(torch.tensor([1.0, 2.0]), {}).remark
    assert problem.judged(torch.tensor([1.0, torch.nan]), {}).status == "failed"


def test_an_old_interpreter_bounds_a_loop_by_a_scalar(monkeypatch):
    def as_in_triton_3_6(tensor, scope):
        tensor.__index__ = lambda scalar: int(scalar.handle.data)

    class Scalar:
        handle = SimpleNamespace(data=np.array([3], np.int32))

    monkeypatch.setattr(triton, "__version__", "3.6.0")
    monkeypatch.setattr(interpreter, "_patch_lang_tensor", as_in_triton_3_6)
    old_interpreter.mend()
    interpreter._patch_lang_tensor(Scalar, None)
    with warnings.catch_warnings(action="error"):  # NumPy 2.3 and earlier only warn.
        assert list(range(Scalar())) == [0, 1, 2]
