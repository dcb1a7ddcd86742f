"""No derivative is lost, or taken with settings other than those of the forward pass."""

from functools import partial

import pytest
import torch
from torch import func, nn

import torchrecon as tr
from tests.helpers import noisy_data, random, relative_error, small_scan

A = small_scan(8, 10)
B, X = noisy_data(A, 0.1)[0], random(8, 8)
MASKS = random(2, 10, 1) < 0.5


class Gain(tr.LinearOperator):
    """Scales the data by what a function returns."""

    def __init__(self, read):
        super().__init__(A.domain_shape, A.range_shape)
        self.read = read

    def project(self, x):
        return self.read() * A(x)

    def backproject(self, y):
        return A.T(self.read() * y)


USES = {
    "forward": lambda G: G(X),
    "transpose": lambda G: G.T(B),
    "step": lambda G: tr.SIRT(G).step(X, B),
    "SIRT": lambda G: tr.SIRT(G, stop=None, max_iterations=20)(B),
    "OSSART": lambda G: tr.OSSART(G, 2, stop=None, max_iterations=2)(B),
    "CGLS": lambda G: tr.CGLS(G, stop=None, max_iterations=3)(B),
}


@pytest.mark.parametrize("use", USES)
def test_a_tensor_from_a_closure_gets_its_gradient(use):
    def loss(gain):
        return USES[use](Gain(lambda: gain)).square().sum()

    gain, change = 1 + 0.1 * random(12), random(12, seed=1)
    slope = (loss(gain + 1e-6 * change) - loss(gain - 1e-6 * change)) / 2e-6
    assert relative_error(func.grad(loss)(gain) @ change, slope) < 1e-6
    assert relative_error(func.jvp(loss, (gain,), (change,))[1], slope) < 1e-6
    (gradient,) = torch.autograd.grad(loss(gain.requires_grad_()), gain)
    assert relative_error(gradient @ change, slope) < 1e-6


def test_a_tensor_from_a_closure_survives_compiling_or_is_refused():
    gain = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    G = Gain(lambda: gain)
    torch.compiler.reset()
    torch.compile(G, fullgraph=True, backend="aot_eager")(X).sum().backward()
    assert relative_error(gain.grad, A(X).sum()) < 1e-12
    with pytest.raises(ValueError, match="no gradient for the operator"):
        tr.nn.DataConsistency(G)(X, B)


def test_a_step_follows_a_tensor_from_a_closure_as_it_is_trained():
    gain = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    solver = tr.SIRT(Gain(lambda: gain))
    solver.step(X, B)
    with torch.no_grad():
        gain *= 3
        assert relative_error(solver.step(X, B), tr.SIRT(A).step(X, B / 3)) < 1e-12


@pytest.mark.parametrize(
    "make",
    [
        lambda G: G.T,
        partial(tr.SIRT, stop=None, max_iterations=2),
        partial(tr.SIRT, stop=None, max_iterations=30),
        lambda G: partial(tr.nn.DataConsistency(G), X),
    ],
    ids=["operator", "plain loop", "fast-forward", "DataConsistency"],
)
def test_the_backward_pass_sees_the_operator_as_it_was(make):
    b, G = B.clone().requires_grad_(), Gain(lambda: 2.0)
    (expected,) = torch.autograd.grad(make(G)(b).square().sum(), b)
    loss = (model := make(G))(b).square().sum()
    G.read = later = lambda: 5.0
    model(b)
    assert relative_error(torch.autograd.grad(loss, b)[0], expected) < 1e-9
    assert G.read is later


CHANGES = {
    "mask": lambda net: setattr(net.solver, "mask", MASKS[1]),
    "mask in place": lambda net: net.solver.mask.copy_(MASKS[1]),
    "relaxation": lambda net: setattr(net.solver, "relaxation", 0.3),
    "bounds": lambda net: setattr(net.solver, "bounds", (0, 0.1)),
    "operator": lambda net: setattr(net.solver, "A", Gain(lambda: 2.0)),
    "mode": lambda net: net.eval(),
}


def unrolled(checkpoint):
    torch.manual_seed(0)
    layers = nn.Sequential(nn.Conv2d(1, 1, 3, padding=1), nn.BatchNorm2d(1), nn.Tanh()).double()
    return tr.nn.Unrolled(tr.SIRT(A, mask=MASKS[0]), layers, 2, checkpoint=checkpoint)


@pytest.mark.parametrize("change", CHANGES)
def test_recomputation_sees_the_settings_of_the_forward_pass(change):
    def gradients(network):
        loss = network(B).square().sum()
        CHANGES[change](network)
        return torch.autograd.grad(loss + network(B).square().sum(), network.parameters())

    torch.testing.assert_close(gradients(unrolled(True)), gradients(unrolled(False)))


def test_recomputation_sees_borrowed_parameters():
    def gradients(network):
        values = {name: 1.5 * value for name, value in network.named_parameters()}
        loss = func.functional_call(network, values, B).square().sum()
        return torch.autograd.grad(loss, list(values.values()))

    torch.testing.assert_close(gradients(unrolled(True)), gradients(unrolled(False)))


def trace(denoise, b=B):
    sirt = tr.SIRT(A)

    def step(x, b):
        return (y := sirt.step(x, b)) + 0.05 * (denoise(y) - y)

    options = {"stop": None, "max_iterations": 40, "trace": tr.Hutchinson()}
    return tr.nn.Iteration(A, step, **options).solve(b).history.trace[-1]


HIDDEN = [torch.inference_mode()(torch.tanh), lambda x: x.detach().tanh()]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("denoise", HIDDEN, ids=["inference mode", "detached"])
def test_the_trace_covers_a_part_that_torch_cannot_follow(denoise, dtype):
    assert relative_error(trace(denoise, B.to(dtype)), trace(torch.tanh)) < 1e-2


@pytest.mark.parametrize("hidden", HIDDEN, ids=["inference mode", "detached"])
def test_so_does_a_loss(hidden):
    def loss(denoise):
        return tr.nn.gcv_loss(lambda b: (x := tr.fbp(A, b)) / 2 + denoise(x) / 2, A, B)

    assert relative_error(loss(hidden), loss(torch.tanh)) < 1e-3


class WarmStarted:
    """Creeps towards tanh(y) from its last answer, as an inner solver does."""

    last = None

    def __call__(self, y):
        is_new = self.last is None or self.last.shape != y.shape
        self.last = (y.tanh() if is_new else self.last.lerp(y.tanh(), 0.5)).detach()
        return self.last


@pytest.mark.parametrize("b", [B, torch.stack([B, 2 * B])], ids=["one", "batch"])
def test_the_trace_of_a_step_with_state(b):
    assert relative_error(trace(WarmStarted(), b), trace(torch.tanh, b)) < 0.02


def test_a_random_step_is_refused():
    with pytest.raises(ValueError, match="different results for the same input"):
        trace(lambda y: y + 0.01 * torch.randn_like(y))
