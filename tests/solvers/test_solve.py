"""What `solve` promises for every method: stops per sample, honest reports and clear errors."""

import pytest
import torch

import torchrecon as tr
from tests.helpers import Counted, approx, noisy_data, relative_error, small_scan, two_by_two

METHODS = {
    "SIRT": tr.SIRT,
    "plain SIRT": lambda A, **options: tr.SIRT(A, fast_forward=False, **options),
    "bounded SIRT": lambda A, **options: tr.SIRT(A, bounds=(0, None), **options),
    "Landweber": tr.Landweber,
    "CAV": tr.CAV,
    "OSSART": lambda A, **options: tr.OSSART(A, subsets=3, **options),
    "Kaczmarz": tr.Kaczmarz,
    "CGLS": tr.CGLS,
}
RULES = {
    "Discrepancy": lambda std: tr.Discrepancy(std, tau=1.3),
    "FTNL": lambda std: tr.FTNL(std, tau=1.5),
    "UPRE": tr.UPRE,
    "GCV": lambda std: tr.GCV(),
    "NCP": lambda std: tr.NCP(),
}
A = small_scan(16, 30, columns=16)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("method", METHODS)
def test_each_sample_stops_as_it_would_alone_and_reports_its_own_iterate(method, rule):
    make, (data, stds) = (
        METHODS[method],
        zip(noisy_data(A, 0.3), noisy_data(A, 0.1, 1), strict=True),
    )
    b = torch.stack([*data, 0 * data[0]])
    result = make(A, stop=RULES[rule]([*stds, 1.0])).solve(b)
    assert result.reason == [rule] * 3
    assert result.iterations[2] == 0
    assert not result.x[2].any()
    for sample, std in enumerate(stds):
        alone = make(A, stop=RULES[rule](std)).solve(b[sample])
        assert (alone.iterations, alone.reason) == (result.iterations[sample], rule)
        expected = make(A, stop=None, max_iterations=int(alone.iterations))(b[sample])
        assert relative_error(result.x[sample], expected) < 1e-7
        assert result.residual_norm[sample] == approx((b[sample] - A(expected)).norm())
        row = alone.history.k == alone.iterations
        assert alone.history.residual_norm[row].item() == approx(alone.residual_norm)


@pytest.mark.parametrize("method", METHODS)
def test_a_rule_that_is_met_at_once_returns_the_start(method):
    b, x0 = noisy_data(A)[0], torch.full((16, 16), 0.1, dtype=torch.float64)
    result = METHODS[method](A, stop=tr.Discrepancy(1e3)).solve(b, x0)
    assert result.iterations == 0
    assert torch.equal(result.x, x0)
    assert result.x.data_ptr() != x0.data_ptr()
    assert result.residual_norm == approx((b - A(x0)).norm())


@pytest.mark.parametrize("fast_forward", [True, False])
def test_samples_stop_at_their_own_k(fast_forward):
    rule = tr.Discrepancy(2**-0.5, tau=1)
    identity = tr.MatrixOperator(torch.eye(2))
    solver = tr.Landweber(identity, relaxation=0.5, stop=rule, fast_forward=fast_forward)
    result = solver.solve(torch.tensor([[3, 4], [0.75, 1]]))
    assert result.iterations.tolist() == rule.iterations.tolist() == [3, 1]
    torch.testing.assert_close(result.x, torch.tensor([[2.625, 3.5], [0.375, 0.5]]))
    assert solver.solve(torch.tensor([0.75, 1])).iterations == 1


@pytest.mark.parametrize("batch", [(), (1,), (2, 3), (0,), (2, 0)])
@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
def test_the_output_follows_the_batch_and_the_dtype(batch, dtype):
    b = noisy_data(A, 0.1, dtype=dtype)[0].expand(*batch, -1, -1)
    result = tr.SIRT(A, stop=tr.GCV(), record=[tr.NCP()]).solve(b)
    assert (result.x.shape, result.x.dtype) == ((*batch, 16, 16), dtype)
    assert (result.iterations.shape, result.iterations.dtype) == (batch, torch.int64)
    assert result.history.residual_norm.shape == (len(result.history.k), *batch)


@pytest.mark.parametrize("fast_forward", [True, False])
def test_recorded_rules_choose_as_they_would_alone(fast_forward):
    b, std = noisy_data(A, 0.05)
    rules = [tr.GCV(), tr.NCP(), tr.NCP(patience=1), tr.FTNL(std), tr.Discrepancy(1e-9)]
    solver = tr.SIRT(A, stop=None, max_iterations=700, record=rules, fast_forward=fast_forward)
    result = solver.solve(b)
    assert (result.iterations, result.reason) == (700, "max_iterations")
    assert list(result.history.scores) == ["GCV", "NCP", "NCP 2", "FTNL", "Discrepancy"]
    alone = [tr.SIRT(A, stop=rule).solve(b).iterations for rule in rules[:-1]]
    assert list(result.choices.values()) == [*alone, -1]


def test_the_noise_level_is_estimated():
    wide = small_scan(32, 90)
    b, std = noisy_data(wide, 0.1)
    assert tr.SIRT(wide, stop=tr.GCV()).solve(b).noise_std == approx(std, rel=0.05)


def test_an_unmet_rule_is_a_reason_and_a_warning():
    with pytest.warns(UserWarning, match="Discrepancy was not met within max_iterations=40"):
        result = tr.SIRT(A, stop=tr.Discrepancy(1e-9), max_iterations=40).solve(noisy_data(A)[0])
    assert (result.iterations, result.reason) == (40, "max_iterations")


@pytest.mark.parametrize("method", ["SIRT", "plain SIRT", "bounded SIRT", "CGLS"])
def test_probes_share_the_projector_calls_and_are_counted(method):
    counted, (b, _) = Counted(A), noisy_data(A, 0.1)
    solver = METHODS[method](counted, stop=None, max_iterations=1)
    solver(b)
    solver.stop, solver.max_iterations, solver.trace = tr.GCV(), 1000, tr.Hutchinson(probes=4)
    counted.calls.clear()
    result = solver.solve(b)
    _, *calls = counted.calls  # the first call checks that the operator is unchanged
    assert result.projections == sum(calls)
    assert calls[:8] == [5] * 8


def test_a_callback_sees_every_iterate():
    seen, (b, _) = {}, noisy_data(A)
    tr.SIRT(A, stop=None, max_iterations=30, callback=lambda it: seen.update({it.k: it.x}))(b)
    assert list(seen) == list(range(1, 31))
    assert relative_error(seen[7], tr.SIRT(A, stop=None, max_iterations=7)(b)) < 1e-14


def test_progress_goes_to_standard_error(capsys):
    tr.SIRT(A, stop=tr.GCV(), progress=True)(noisy_data(A, 0.1)[0])
    printed = capsys.readouterr()
    assert (printed.out, "iteration" in printed.err) == ("", True)


@pytest.mark.parametrize("fast_forward", [True, False])
@pytest.mark.parametrize("stop", [None, tr.GCV()])
def test_ctrl_c_keeps_the_best_image(fast_forward, stop):
    class Impatient(Counted):
        def project(self, x):
            if len(self.calls) in (22, 23):
                self.calls += [0, 0]
                raise KeyboardInterrupt
            return super().project(x)

    b, _ = noisy_data(A, 0.01)
    with pytest.raises(tr.Interrupted) as caught:
        tr.SIRT(Impatient(A), stop=stop, fast_forward=fast_forward)(b)
    result = caught.value.result
    assert (result.reason, result.iterations > 5) == ("interrupted", True)
    expected = tr.SIRT(A, stop=None, max_iterations=int(result.iterations))(b)
    assert relative_error(result.x, expected) < 1e-7


class Signed(tr.LinearOperator):
    def __init__(self, sign=1):
        super().__init__((3,), (2,))
        self.sign = sign

    def project(self, x):
        return x.diff()

    def backproject(self, y):
        return -self.sign * torch.nn.functional.pad(y, (1, 1)).diff()


T, ONES = two_by_two()[0], torch.ones(2, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tr.SIRT(torch.eye(2)), "MatrixOperator"),
        (lambda: tr.SIRT(T)(torch.ones(3, 2)), r"b has shape \(3, 2\)"),
        (lambda: tr.SIRT(T)(ONES, torch.ones(3, 2, 2)), "x0 has shape"),
        (lambda: tr.SIRT(T)(torch.tensor([[1, 2], [torch.inf, torch.nan]])), r"2 non-f.*\(1, 0\)"),
        (lambda: tr.SIRT(T)(ONES, ONES * torch.nan), "x0 holds 4 non-finite"),
        (lambda: tr.SIRT(T, relaxation=2)(ONES), "take less than 2"),
        (lambda: tr.SIRT(T, relaxation=2.5).step(ONES, ONES), "diverges"),
        (lambda: tr.Landweber(T, relaxation=0.51)(ONES), r"take less than 0\.5"),
        (lambda: tr.Kaczmarz(T, relaxation=2.1)(ONES), "diverges"),
        (lambda: tr.SIRT(T, relaxation=-1), "relaxation must be positive"),
        (lambda: tr.SIRT(T, max_iterations=-1), "at least 0"),
        (lambda: tr.SIRT(T, stop="gcv"), "must be an instance"),
        (lambda: tr.SIRT(T, stop=tr.GCV), "must be an instance"),
        (lambda: tr.SIRT(T, bounds=(1, 0)), "low ≤ high"),
        (lambda: tr.SIRT(T, bounds=0), r"such as \(0, None\)"),
        (lambda: tr.SIRT(T, mask=ONES), "mask must be boolean"),
        (lambda: tr.SIRT(T, mask=torch.ones(3, 2, 2).bool()), "no batch axes"),
        (lambda: tr.SIRT(T, mask=ONES < 0)(ONES), "no ray in use"),
        (lambda: tr.Simultaneous(T, D=-ONES), "D must not be negative"),
        (lambda: tr.OSSART(T, subsets=3), "at most the 2 views"),
        (lambda: tr.CGLS(T, bounds=(0, 1)), "CGLS has no bounds"),
        (lambda: tr.CGLS(T, stop=tr.MonotoneError(1))(ONES), "gradient steps"),
        (
            lambda: tr.SIRT(T, bounds=(0, 1), trace=tr.Hutchinson(space="image"))(ONES),
            "linear in b",
        ),
        (lambda: tr.SIRT(T, stop=tr.NCP())(ONES), "at least 4 columns"),
        (lambda: tr.SIRT(Signed())(torch.ones(2)), "negative entries"),
        (lambda: tr.Cimmino(Signed())(torch.ones(2)), "single rows"),
        (lambda: tr.Landweber(Signed(-1), stop=None)(torch.ones(2)), "diverged"),
    ],
)
def test_bad_input_is_refused_with_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
