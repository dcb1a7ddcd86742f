"""What a release pickled keeps opening, and what is pickled now names nothing private."""

import pickle
import pickletools
from pathlib import Path

import pytest
import torch

import torchrecon as tr
from tests.helpers import relative_error
from tests.released.objects import A, B, feed, modules, rules_under_way


@pytest.fixture(
    scope="module", params=sorted(Path(__file__).parent.glob("*.pt")), ids=lambda p: p.stem
)
def stored(request):
    return torch.load(request.param, weights_only=False)


def round_trip(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("name", modules())
def test_a_released_module_gives_its_result_and_its_checkpoint_loads(stored, name):
    old, new = stored["modules"][name], modules()[name]
    new.load_state_dict(old.state_dict())
    for module in (round_trip(old), old, new):
        assert relative_error(module(B), stored["results"][name]) < 1e-6


def test_a_rule_goes_on_from_where_it_was_stored(stored):
    for rules in zip(
        stored["rules"], round_trip(rules_under_way()), rules_under_way(), strict=True
    ):
        old, new, never_stored = (feed(rule, range(4, 40)) for rule in rules)
        assert old.iterations == new.iterations == never_stored.iterations > 4


def test_pickles_hold_public_names_alone(stored):
    used = modules()
    for module in used.values():
        module(B)
    things = [used, stored["modules"], rules_under_way(), tr.SIRT(A).solve(B), tr.MLEM(A, 2)]
    words = [word for _, word, _ in pickletools.genops(pickle.dumps(things))]
    places = {word for word in words if isinstance(word, str) and word.startswith("torchrecon")}
    assert places == {"torchrecon", "torchrecon.nn"}


def test_the_released_packages_still_import():
    from torchrecon.solvers import SIRT
    from torchrecon.stopping.rules import GCV

    assert (SIRT, GCV, tr.geometry.Volume) == (tr.SIRT, tr.GCV, tr.Volume)
