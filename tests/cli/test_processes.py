"""Fits as real processes: killed, resumed, and spread over two ranks on loopback."""

import os
import socket
import subprocess
import sys
import time

import psutil
import pytest
import torch

import torchmsvar

# The command itself, with checkpoints frequent enough for a fit of a few seconds.
# A process group that outlives the command aborts the exit only now and then, so it is looked for.
PROGRAM = """
import sys
import weakref
import torch.distributed as dist
from torchmsvar.cli import main
from torchmsvar.sampler.jobs import checkpoint
checkpoint._INTERVAL_SECONDS = checkpoint._WORK_PER_COST = 0.05
groups, join = weakref.WeakSet(), dist.init_process_group
def join_and_watch(*args, **kwargs):
    join(*args, **kwargs)
    groups.add(dist.group.WORLD)
dist.init_process_group = join_and_watch
status = main()
sys.exit("The process group is still alive." if groups else status)
"""


def launch(files, out, ranks, *extra):
    launcher = [sys.executable]
    if ranks > 1:
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        launcher += ["-m", "torch.distributed.run", f"--nproc-per-node={ranks}", f"--master-port={port}"]
        launcher += ["--master-addr=127.0.0.1", "--local-addr=127.0.0.1"]
    (script := out.parent / "program.py").write_text(PROGRAM)
    job = [
        "--until",
        "2025-03-04",
        "--states",
        "2",
        "--chains",
        "4",
        "--warmup",
        "100",
        "--draws",
        "100",
        "--device",
        "cpu",
    ]
    environment = os.environ | {
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "OMP_NUM_THREADS": "1",
    }
    command = [*launcher, script, "fit", files / "visits.csv", "--out", out, *job, *extra]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def finish(process):
    return process.communicate(timeout=240)[0], process.returncode


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_killed_process_resumes_to_the_same_bytes(ranks, files, tmp_path):
    unbroken, broken = tmp_path / "unbroken.safetensors", tmp_path / "broken.safetensors"
    output, status = finish(launch(files, unbroken, ranks))
    assert status == 0, output
    assert output.count("Chains: 4 of 200 sweeps") == 1

    process, deadline = launch(files, broken, ranks), time.monotonic() + 240
    while (
        len(list(tmp_path.rglob("*chains-*.safetensors"))) < ranks
        and process.poll() is None
        and time.monotonic() < deadline
    ):
        time.sleep(0.02)
    (psutil.Process(process.pid).children()[-1] if ranks > 1 else process).kill()
    assert finish(process)[1] != 0
    assert not broken.exists()

    output, status = finish(launch(files, broken, ranks, "--resume"))
    assert status == 0, output
    assert output.count("Resuming chains") == ranks
    assert broken.read_bytes() == unbroken.read_bytes()
    traces = torchmsvar.load(broken).posterior.log_likelihood[:, 100:]
    assert (traces.diff().corrcoef() - torch.eye(4)).abs().max() < 0.5
