"""What can be shown of a GPU run without a GPU: where tensors are made, and when the host waits."""

import pytest
import torch
from torch.overrides import TorchFunctionMode

import torchrecon as tr
from tests.helpers import noisy_data, relative_error, small_scan, unmatched
from torchrecon._engine.loop.probes import Probes
from torchrecon._space import Space
from torchrecon._stopping.trace import combine_probes

A = small_scan(16, 30)
SOLVERS = {
    "SIRT": tr.SIRT,
    "restarting SIRT": lambda A, **options: tr.SIRT(A, memory_budget=10**5, **options),
    "plain SIRT": lambda A, **options: tr.SIRT(A, fast_forward=False, **options),
    "bounded Landweber": lambda A, **options: tr.Landweber(A, bounds=(0, 1), **options),
    "OSSART": lambda A, **options: tr.OSSART(A, subsets=2, fast_forward=False, **options),
    "CGLS": tr.CGLS,
}


def all_rules(std):
    known = [rule(std) for rule in (tr.Discrepancy, tr.FTNL, tr.UPRE)]
    return [*known, tr.GCV(), tr.NCP(), tr.Consensus()]


@pytest.mark.parametrize("method", [tr.SIRT, tr.Landweber, tr.DROP, tr.OSSART, tr.Kaczmarz])
def test_a_step_stays_on_the_device(method):
    solver = method(A, bounds=(0, torch.ones(16, 16)), mask=torch.arange(23) > 1)
    x = solver.step(torch.empty(3, 16, 16, device="meta"), torch.empty(3, 30, 23, device="meta"))
    assert (x.device.type, x.shape) == ("meta", (3, 16, 16))


@pytest.mark.parametrize("shape", [(30, 23), (5, 30, 23)])
def test_probes_and_scores_stay_on_the_device_and_read_no_value(shape):
    residual = torch.empty(3, *shape, device="meta")  # which raises on any attempt to read it
    probes = Probes.draw(tr.Hutchinson(2, reduce="median"), Space(shape), residual[0])
    trace = combine_probes(probes.settings, probes.total)
    for rule in [*all_rules(0.1), tr.MonotoneError([1, 2, 3])]:
        for _ in range(2):
            done = rule.update(residual, trace, shape=shape, n=256)
        assert (done.device.type, done.shape) == ("meta", (3,))


@pytest.mark.parametrize("operator", [A, unmatched(A)], ids=["matched", "unmatched"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_whole_solve_makes_nothing_on_the_default_device(solver, operator):
    b, std = noisy_data(A, 0.2, dtype=torch.float32)
    b, rules = torch.stack([b, -b]).requires_grad_(), all_rules(std)
    expected, stranger = (SOLVERS[solver](operator, record=rules) for _ in range(2))
    with torch.device("meta"):  # a tensor made without naming b's device now has no values
        x = stranger(b)
        gradient = torch.autograd.grad(x.sum(), b)[0]
    assert relative_error(x, expected(b)) == 0
    assert gradient.isfinite().all()


READS = {"item", "tolist", "cpu", "numpy", "nonzero", "equal"}
READS |= {"__bool__", "__int__", "__float__", "__index__"}


class HostReads(TorchFunctionMode):
    """Counts the calls that make the host wait for a device."""

    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += getattr(function, "__name__", "") in READS
        return function(*args, **kwargs or {})


class Dense(tr.LinearOperator):
    """A stand-in for a GPU projector, which reads nothing back."""

    def __init__(self):
        super().__init__(A.domain_shape, A.range_shape)
        self.matrix = A(torch.eye(256).reshape(-1, 16, 16)).flatten(1)

    def project(self, x):
        return (x.flatten(1) @ self.matrix).reshape(-1, *self.range_shape)

    def backproject(self, y):
        return (y.flatten(1) @ self.matrix.T).reshape(-1, *self.domain_shape)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_host_waits_at_most_once_in_an_iteration(solver):
    b, std = noisy_data(A, 0.01, dtype=torch.float32)
    counts = []
    for k in (40, 80):
        made = SOLVERS[solver](Dense(), stop=None, max_iterations=k, record=all_rules(std))
        with HostReads() as reads:
            made.solve(torch.stack([b, 2 * b]))
        counts.append(reads.count)
    assert 0 < counts[1] - counts[0] <= 40


@pytest.mark.gpu
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_solve_on_cuda_is_close_to_one_on_the_cpu(solver):
    scan = small_scan(64, 90)
    b, _ = noisy_data(scan, 0.02, dtype=torch.float32)
    on_cpu, on_gpu = (SOLVERS[solver](scan).solve(data) for data in (b, b.cuda()))
    assert on_gpu.x.is_cuda
    assert on_gpu.reason == on_cpu.reason
    assert relative_error(on_gpu.x.cpu(), on_cpu.x) < 0.1
