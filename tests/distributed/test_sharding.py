import subprocess
import sys

import pytest

import torchrecon as tr
from tests.distributed.launch import on_loopback
from torchrecon.distributed import ShardedProjector


def test_two_and_three_ranks_give_what_one_process_gives(tmp_path):
    command = [sys.executable, "-m", "tests.distributed.ranks"]
    options = {"env": on_loopback(), "stdout": subprocess.PIPE, "text": True}
    ranks = [subprocess.Popen([*command, str(r), tmp_path / "store"], **options) for r in range(3)]
    assert [rank.communicate()[0] for rank in ranks] == ["checked\n"] * 3


def test_without_a_process_group_the_fix_is_named():
    with pytest.raises(ValueError, match="init_process_group"):
        ShardedProjector(tr.Volume((4, 4)), tr.ParallelBeam(4, 4))
