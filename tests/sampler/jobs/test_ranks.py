import os
import subprocess
import sys

import pytest
import torch

from torchmsvar.sampler.jobs import ranks

# The program's own group has a backend that passes nothing, as one over NCCL may fail to.
PROGRAM = """
import sys, torch, torch.distributed as dist, torch.testing._internal.distributed.fake_pg, torchmsvar
rank = int(sys.argv[1])
for store in sys.argv[2:]:
    dist.init_process_group("fake", rank=rank, world_size=2, store=dist.FileStore(store, 2))
    y = torch.arange(80.0).view(2, 20, 2) ** 2 % 17
    posterior = torchmsvar.sample_posterior(y, config="paper", states=2, warmup=2, draws=4, distributed=True)
    print(*posterior.log_likelihood[:, -1].tolist())
    dist.destroy_process_group()
"""


@pytest.mark.slow
def test_ranks_meet_over_gloo_whatever_the_programs_group_uses_and_again_in_its_next_group(tmp_path):
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    commands = [[sys.executable, "-c", PROGRAM, rank, tmp_path / "first", tmp_path / "second"] for rank in "01"]
    processes = [subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) for command in commands]
    first, second = (process.communicate(timeout=120)[0].split() for process in processes)
    assert [process.returncode for process in processes] == [0, 0]
    assert first == second
    assert (len(first), len(set(first))) == (8, 4)


@pytest.fixture
def probed(monkeypatch):
    """The devices on which the fourth rank of a machine allocates."""
    names = []
    monkeypatch.setenv("WORLD_SIZE", "4")
    monkeypatch.setenv("RANK", "3")
    monkeypatch.setenv("LOCAL_RANK", "3")
    monkeypatch.setattr(ranks, "pick_device", lambda name: names.append(name) or torch.device(name))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    return names


@pytest.mark.parametrize(("gpus", "asked", "taken"), [(4, "auto", 3), (2, "cuda", 1), (1, "auto", 0), (4, "cuda:2", 2)])
def test_the_fourth_rank_touches_only_a_gpu_that_exists_or_the_one_named(gpus, asked, taken, probed, monkeypatch):
    used = []
    monkeypatch.setattr(ranks.World, "of", lambda distributed: ranks.World(3, 4))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    monkeypatch.setattr(torch.cuda, "set_device", used.append)
    for name in ("init_process_group", "destroy_process_group"):
        monkeypatch.setattr(torch.distributed, name, lambda *_, **__: None)
    with ranks.launched_world(asked) as (_, device):
        assert [device] == used == [torch.device("cuda", taken)]
    assert probed == [f"cuda:{taken}"]


def test_a_rank_keeps_the_gpu_that_the_program_has_made_current(probed, monkeypatch):
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 1)
    ranks.World(3, 4).own_device("cuda")
    assert probed == ["cuda"]
