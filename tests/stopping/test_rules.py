"""The rules' formulas, written out again in NumPy, and their use in a loop of one's own."""

from functools import partial

import numpy as np
import pytest
import torch

import torchrecon as tr
from tests.helpers import dense, noisy_data, random, small_scan

A = small_scan(12, 10)
HITS = (dense(A).sum(1) > 0).reshape(A.range_shape).numpy()


def ncp_number(views):
    distances = []
    for view in views:
        power = abs(np.fft.fft(view)[1 : len(view) // 2 + 1]) ** 2
        white = np.arange(1, len(power) + 1) / len(power)
        distances.append(np.linalg.norm(np.cumsum(power) / power.sum() - white))
    return np.mean(distances)


def score_of(rule, residual, **options):
    class Spy(type(rule)):
        def score(self, iterate):
            scores.append(super().score(iterate))
            return scores[-1]

    scores = []
    rule.__class__ = Spy
    rule.update(residual, **options)
    return scores[-1]


@pytest.mark.parametrize("per_ray", [False, True])
def test_scores_follow_the_paper(per_ray):
    b, std = noisy_data(A, 0.05)
    stds = std * (1 + per_ray * random(*b.shape).abs().numpy())
    given = stds if per_ray else std
    rules = [rule(given) for rule in (tr.Discrepancy, tr.FTNL, tr.UPRE, tr.MonotoneError)]
    solver = tr.SIRT(A, stop=None, max_iterations=8, record=[*rules, tr.GCV(), tr.NCP()])
    history = solver.solve(b).history

    before, r = ((b - A(tr.SIRT(A, stop=None, max_iterations=k)(b))).numpy() * HITS for k in (7, 8))
    m, t, eta = HITS.sum(), float(history.trace[-1]), np.sqrt(np.mean(stds[HITS] ** 2))
    white, white_before = (value.ravel() * eta / stds.ravel() for value in (r, before))
    fit = white_before @ (white_before + white) / (2 * np.linalg.norm(white_before))
    assert m < b.numel()
    assert {name: float(scores[-1]) for name, scores in history.scores.items()} == pytest.approx(
        {
            "Discrepancy": np.linalg.norm(white) - 1.02 * eta * np.sqrt(m),
            "FTNL": np.linalg.norm(white) - 1.02 * eta * np.sqrt(m - t),
            "UPRE": white @ white + 2 * eta**2 * t - eta**2 * m,
            "MonotoneError": fit - 1.02 * eta * np.sqrt(m),
            "GCV": np.sum(r**2) / (m - t) ** 2,
            "NCP": ncp_number(r),
        }
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("constant", [0, 0.3])
def test_a_constant_view_does_not_silence_ncp(constant, dtype):
    residual = random(6, 37, dtype=dtype).cumsum(1)
    residual[2] = constant
    expected = ncp_number(residual[[0, 1, 3, 4, 5]].double().numpy())
    assert score_of(tr.NCP(), residual) == pytest.approx(expected, rel=1e-5)


def test_ncp_orders_a_2d_periodogram_by_radial_frequency():
    residual = random(7, 3, 10).cumsum(0)
    radii = np.hypot(np.fft.fftfreq(7)[:, None], np.fft.rfftfreq(10)).ravel()
    distances = []
    for view in residual.unbind(1):
        power = abs(np.fft.rfft2(view.numpy())).ravel()[np.argsort(radii, kind="stable")[1:]] ** 2
        distances.append(np.linalg.norm(np.cumsum(power) / power.sum() - np.arange(1, 42) / 41))
    assert score_of(tr.NCP(), residual) == pytest.approx(np.mean(distances))


def test_smoothing_averages_the_latest_scores():
    solver = tr.SIRT(A, stop=None, max_iterations=30, record=[tr.NCP(), tr.NCP(smoothing=4)])
    raw, smoothed = solver.solve(noisy_data(A)[0]).history.scores.values()
    torch.testing.assert_close(smoothed[3:], raw.unfold(0, 4, 1).mean(1))


class Listed(tr.StoppingRule):
    def score(self, iterate):
        return [5, 4, 4.1, 3, 3.5, 4, 4.5, *range(5, 99)][iterate.k]


@pytest.mark.parametrize("fast_forward", [True, False])
@pytest.mark.parametrize(("patience", "k"), [(1, 1), (3, 3), (None, 3)])
def test_patience_outlasts_a_blip(patience, k, fast_forward):
    b, _ = noisy_data(A)
    result = tr.SIRT(A, stop=Listed(patience=patience), fast_forward=fast_forward).solve(b)
    assert (result.iterations, result.history.k[-1]) == (k, k + (patience or 10))
    torch.testing.assert_close(result.x, tr.SIRT(A, stop=None, max_iterations=k)(b))


class Humped(tr.StoppingRule):
    """Rises for three steps, is back below its start at k = 24, and is least at k = 60."""

    def score(self, iterate):
        return np.interp(iterate.k, [0, 3, 60, 200], [10, 12, 6.5, 9])


def test_a_rise_at_the_start_is_no_minimum():
    b, _ = noisy_data(A)
    assert tr.SIRT(A, stop=Humped()).solve(b).iterations == 60
    with pytest.warns(UserWarning, match="no iterate better than the start"):
        assert tr.SIRT(A, stop=Humped(patience=1)).solve(b).iterations == 0


@pytest.mark.parametrize("make", [lambda std: tr.NCP(), tr.MonotoneError])
def test_a_loop_of_ones_own_stops_where_the_solver_does(make):
    (b, std), (other, _) = noisy_data(A, 0.05), noisy_data(A, 0.05, seed=1)
    b, rule = torch.stack([b, other]).requires_grad_(), make(std)
    solver, x = tr.SIRT(A, stop=rule), torch.zeros(12, 12, dtype=torch.float64)
    expected = solver.solve(b).iterations
    while not rule.update(b - A(x), shape=A.range_shape, mask=HITS).all():
        x = solver.step(x, b)
    assert torch.equal(rule.iterations, expected)
    assert not any(
        t.requires_grad for t in vars(rule._progress.choice).values() if torch.is_tensor(t)
    )
    with pytest.raises(ValueError, match=r"call reset\(\)"):
        rule.update(b, k=0, shape=A.range_shape)


def test_the_noise_of_photon_counts():
    generator = torch.Generator().manual_seed(0)
    means = torch.tensor([200.0, 5000.0]).expand(20000, 2)
    counts, flats = (torch.poisson(rates, generator) for rates in (means, 2 * means))
    assert_close = partial(torch.testing.assert_close, rtol=0.02, atol=0)
    assert_close(tr.noise_std_from_counts(means[0]), counts.log().std(0))
    assert_close(tr.noise_std_from_counts(means[0], 2 * means[0]), (counts / flats).log().std(0))
    assert tr.noise_std_from_counts(np.zeros(1, ">u2")) == 1


class Undefined(tr.StoppingRule):
    def score(self, iterate):
        return iterate.residual_norm * torch.nan


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tr.UPRE(-0.1), "not negative, got -0.1"),
        (lambda: tr.FTNL(torch.nan), "must be finite"),
        (lambda: tr.Discrepancy(None), "must be a number"),
        (lambda: tr.Discrepancy(1, tau=0), "tau must be positive"),
        (lambda: tr.GCV(patience=0), "patience must be at least 1"),
        (lambda: tr.Hutchinson(space="both"), "'data', 'image'"),
        (lambda: tr.noise_std_from_counts([-3.0]), "before the logarithm"),
        (lambda: tr.GCV().update(torch.ones(4)), "needs the trace"),
        (lambda: tr.NCP().update(torch.ones(9) / 0), "non-finite"),
        (lambda: tr.UPRE([1, 2, 3]).update(torch.ones(2, 5, 3), 0, shape=(5, 3)), "one per sample"),
        (lambda: tr.UPRE([1, 2]).update(torch.ones(2, 2), 0, shape=2), "one per sample"),
        (lambda: tr.UPRE([1, 0]).update(torch.ones(2), 0), "zero on some rays"),
        (lambda: tr.SIRT(A, stop=Undefined())(noisy_data(A)[0]), "score of Undefined is NaN"),
    ],
)
def test_bad_input_is_refused_with_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
