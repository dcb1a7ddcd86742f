"""No derivative is lost, or taken with settings other than those of the forward pass."""

from functools import partial
from types import SimpleNamespace

import pytest
import torch
from torch import func, nn

import torchrecon as tr
from tests.helpers import dense, noisy_data, random, relative_error, small_scan

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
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


def scaled(parent, *arguments):
    class Scaled(parent):
        def project(self, x):
            return super().project(self.gain * x)

        def backproject(self, y):
            return self.gain * super().backproject(y)

    return Scaled(*arguments)


class Library(tr.LinearOperator):
    """Leaves torch, and then applies a gain."""

    def __init__(self):
        super().__init__(A.domain_shape, A.range_shape)

    def project(self, x):
        return self.gain * torch.from_numpy(A(x).numpy(force=True))

    def backproject(self, y):
        return self.gain * torch.from_numpy(A.T(y).numpy())


WITH_A_GAIN = {
    "projector": partial(scaled, tr.Projector, A.volume, A.scan),
    "matrix": partial(scaled, tr.MatrixOperator, dense(A), A.domain_shape, A.range_shape),
    "library": Library,
}


@pytest.mark.parametrize("use", ["transpose", "OSSART", "CGLS"])
@pytest.mark.parametrize("kind", WITH_A_GAIN)
def test_a_subclass_is_its_own_map_with_its_own_gradient(kind, use):
    G = WITH_A_GAIN[kind]()
    G.gain = nn.Parameter(torch.tensor(1.5, dtype=torch.float64))
    (found := USES[use](G)).sum().backward()
    # The transpose is proportional to the gain, and a solver's image to its inverse.
    power = 1 if use == "transpose" else -1
    assert relative_error(found, 1.5**power * USES[use](A)) < 1e-9
    assert relative_error(G.gain.grad, power * found.sum() / 1.5) < 1e-9


def test_a_frozen_parameter_leaves_the_images_gradient():
    G, x = Library(), X.clone().requires_grad_()
    G.gain = nn.Parameter(torch.tensor(2.0), requires_grad=False)
    assert relative_error(torch.autograd.grad(G(x), x, B)[0], 2 * A.T(B)) < 1e-12
    assert relative_error(torch.autograd.grad(A.project(x[None]), x, B[None])[0], A.T(B)) < 1e-12


def test_a_parameter_that_autograd_cannot_reach_is_named():
    class Hidden(Library):
        def project(self, x):
            return A(self.gain * x).detach()

    G = Hidden()
    G.gain = nn.Parameter(torch.tensor(2.0))
    with pytest.warns(UserWarning, match="no gradient to .*gain"):
        G(X)


def test_a_subclass_has_single_rows_only_while_its_map_is_the_parents():
    G, sweep = WITH_A_GAIN["projector"](), partial(tr.Kaczmarz, stop=None, max_iterations=1)
    G.gain = torch.tensor(1.0)
    assert relative_error(sweep(G)(B), sweep(A)(B)) < 1e-9
    G.gain = torch.tensor(2.0)
    with pytest.raises(ValueError, match="single rows"):
        sweep(G)(B)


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


def test_data_consistency_refuses_a_tangent_in_the_operator():
    with pytest.raises(ValueError, match="no gradient for the operator"):
        func.jvp(lambda c: tr.nn.DataConsistency(c * A)(X, B), (B[3, 5],), (B[3, 5],))

    def loss(b, factor):
        return tr.nn.DataConsistency(factor() * A)(X, b).sum()

    constant = func.grad(loss)(B, lambda: torch.ones(()) + 1)
    assert relative_error(constant, func.grad(loss)(B, lambda: 2)) < 1e-9


def test_a_tensor_from_a_closure_gets_its_gradient_through_a_checkpoint():
    def gradient(checkpoint):
        gain = (1 + 0.1 * random(12)).requires_grad_()
        network = tr.nn.Unrolled(tr.SIRT(Gain(lambda: gain)), None, 2, checkpoint=checkpoint)
        return torch.autograd.grad(network(B).square().sum(), gain)

    torch.testing.assert_close(gradient(True), gradient(False))


class Tunable(Gain):
    """A gain of 1, with factors in every kind of place."""

    def __init__(self):
        super().__init__(lambda: self.number * self.buffer * self.options.gains["first"][0])
        self.number, self.options = 1.0, SimpleNamespace(gains={"first": [1.0]})
        self.register_buffer("buffer", torch.ones(()))


TUNINGS = {
    "number": lambda G: setattr(G, "number", 3.0),
    "buffer in place": lambda G: G.buffer.fill_(3),
    "nested": lambda G: G.options.gains["first"].insert(0, 3.0),
}


@pytest.mark.parametrize("tuning", TUNINGS)
def test_a_step_sees_a_changed_operator_and_its_backward_pass_does_not(tuning):
    solver, b = tr.SIRT(G := Tunable()), B.clone().requires_grad_()
    before, expected = solver.step(X, b), tr.SIRT(A).step(X, b)
    TUNINGS[tuning](G)
    assert relative_error(solver.step(X, B), tr.SIRT(A).step(X, B / 3)) < 1e-12
    assert relative_error(*(torch.autograd.grad(x, b, X)[0] for x in (before, expected))) < 1e-12


def test_an_operator_that_counts_its_calls_keeps_its_weights():
    class Counting(Gain):
        calls = 0

        def project(self, x):
            self.calls += 1
            return super().project(x)

    solver = tr.SIRT(G := Counting(lambda: 1.0))
    solver.step(X, B)
    G.calls = 0
    solver.step(solver.step(X, B), B)
    assert G.calls == 2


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
    "relaxation in place": lambda net: net.solver.relaxation.mul_(0.5),
    "bound in place": lambda net: net.solver.bounds[1].fill_(0.1),
    "operator of the network": lambda net: setattr(net, "A", 2 * A),
}


def unrolled(checkpoint, shared=False):
    torch.manual_seed(0)
    convolution = nn.utils.spectral_norm(nn.Conv2d(1, 4, 3, padding=1))
    layers = nn.Sequential(convolution, nn.BatchNorm2d(4), nn.Tanh(), nn.Conv2d(4, 1, 1)).double()
    settings = {"relaxation": torch.tensor(1.0), "bounds": (None, torch.ones(8, 8))}
    solver = tr.SIRT(A, mask=MASKS[0], **settings)
    return tr.nn.Unrolled(solver, layers, 2, shared=shared, checkpoint=checkpoint)


@pytest.mark.parametrize("shared", [False, True])
def test_recomputation_leaves_the_state_of_a_layer_as_one_pass_does(shared):
    def trained(network):
        network(B).square().sum().backward()
        return [value.grad for value in network.parameters()], dict(network.named_buffers())

    torch.testing.assert_close(trained(unrolled(True, shared)), trained(unrolled(False, shared)))


def test_weights_that_change_before_they_are_recomputed_are_pointed_out():
    loss = (network := unrolled(True))(B).sum()
    nn.init.ones_(network.regularisers[0][3].weight)
    with pytest.warns(UserWarning, match="'weight' was changed in place"):
        loss.backward()


@pytest.mark.parametrize("use", [partial(tr.fbp, A), partial(tr.nn.DataConsistency(A), X)])
def test_a_mask_may_be_redrawn_before_the_backward_pass(use):
    b, mask = B.clone().requires_grad_(), random(10, 12) < 1
    (expected,), x = torch.autograd.grad(use(b, mask=mask), b, X), use(b, mask=mask)
    mask.fill_(True)
    assert torch.equal(torch.autograd.grad(x, b, X)[0], expected)


@pytest.mark.parametrize("change", CHANGES)
def test_recomputation_sees_the_settings_of_the_forward_pass(change):
    def gradients(network):
        loss = network(B).square().sum()
        if "in place" in change and not network.checkpoint:  # torch would refuse that later
            loss.backward()
            loss = 0
        CHANGES[change](network)
        (loss + network(B).square().sum()).backward()
        return [value.grad for value in network.parameters()]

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


def test_data_from_a_closure_are_pointed_out():
    step = partial(tr.SIRT(A).step, b=B)
    with pytest.warns(UserWarning, match="its trace is zero"):
        tr.nn.Iteration(A, lambda x, _: step(x), stop=None, max_iterations=3, record=tr.GCV())(B)
    with pytest.warns(UserWarning, match="its trace is zero"):
        tr.nn.gcv_loss(lambda _: step(X), A, B)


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


@pytest.mark.parametrize("tuning", [*TUNINGS, "weights"])
def test_the_gradient_of_a_fast_forward_sees_nothing_that_changed_since(tuning):
    b, weights, many = B.clone().requires_grad_(), 1 + random(10, 12).abs(), {"stop": None}
    many |= {"max_iterations": 30, "relaxation": 2e-3}
    expected = tr.Simultaneous(A, M=weights.clone(), **many)(b)
    found = tr.Simultaneous(G := Tunable(), M=weights, **many)(b)
    TUNINGS.get(tuning, lambda G: weights.mul_(0.5))(G)
    assert relative_error(*(torch.autograd.grad(x, b, X)[0] for x in (found, expected))) < 1e-9
