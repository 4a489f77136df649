"""With no GPU, the kernel runs in Triton's interpreter, and is compiled for an H100."""

import os
import subprocess
import sys

import pytest
import torch

from tests.support import simplex
from torchmsvar.distributions import ffbs

ffbs_kernel = pytest.importorskip("torchmsvar.distributions.ffbs_kernel")
# The interpreter is NumPy, which warns of what a GPU does quietly.
pytestmark = pytest.mark.filterwarnings("ignore:::triton", "ignore::RuntimeWarning")

# Triton is told of an H100, and each launch stops once it has compiled the kernel for its own arguments.
COMPILE = """
import re, subprocess, tempfile, torch, triton
from types import SimpleNamespace
from triton.backends.compiler import GPUTarget
from torchmsvar.distributions import ffbs
from torchmsvar.distributions import ffbs_kernel

h100 = SimpleNamespace(
    get_current_device=lambda: 0, get_current_stream=lambda _: 0, get_current_target=lambda: GPUTarget("cuda", 90, 32)
)
triton.runtime.driver.set_active(h100)
kernel = ffbs_kernel.filter_and_sample

def compile_only(*arguments, **options):
    with tempfile.NamedTemporaryFile(buffering=0) as file:
        file.write(kernel.warmup(*arguments, grid=(1,), **options).asm["cubin"])
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
    print(re.search(r"STACK:\\d+", usage)[0])

for sequences, steps, states, varies, dtype in [
    (15, 133, 30, False, torch.float64), (2, 9, 64, True, torch.float64), (1, 1, 1, False, torch.float32)
]:
    ffbs_kernel.filter_and_sample = {(4 * sequences,): compile_only}
    transition = torch.ones(4, *((sequences, steps) if varies else (1, 1)), states, states, dtype=dtype)
    log_likelihood = torch.ones(4, states, sequences, steps).movedim(1, -1)
    ffbs_kernel.sample_paths(ffbs.HiddenMarkov(transition[:, :1, 0, 0], transition, log_likelihood))
"""


@pytest.fixture
def kernel_device(device):
    if device.type != ("cuda" if torch.cuda.is_available() else "cpu"):
        pytest.skip("Triton runs on CUDA where there is one, and else in its interpreter")
    return device


@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize(("steps", "states"), [(1, 1), (1, 3), (20, 2), (9, 30)])
def test_the_kernel_draws_the_same_paths_as_torch(steps, states, varies, kernel_device, dtype):
    transition = simplex(2, *((2, steps) if varies else (1, 1)), states, states, dtype=dtype).triu(-1)
    log_likelihood = 3 * torch.randn(2, states, 2, steps).movedim(1, -1)
    log_likelihood[0, 0, -1, 1:] = -torch.inf
    model = ffbs.HiddenMarkov(simplex(2, 1, states, dtype=dtype), transition, log_likelihood)
    model = ffbs.HiddenMarkov._make(each.to(kernel_device) for each in model)
    torch.manual_seed(1)
    paths, log_density = ffbs_kernel.sample_paths(model)
    torch.manual_seed(1)
    filtered = ffbs.filter_forward(model)
    assert torch.equal(paths, ffbs.sample_backward(filtered.probabilities, model.transition))
    torch.testing.assert_close(log_density, filtered.log_density)


def test_a_nan_shows_in_the_density_and_never_as_an_index(kernel_device):
    model = ffbs.HiddenMarkov(simplex(1, 1, 3), simplex(1, 1, 1, 3, 3), torch.randn(1, 1, 4, 3))
    model.log_likelihood[0, 0, 1, 2] = torch.nan
    paths, log_density = ffbs_kernel.sample_paths(ffbs.HiddenMarkov._make(each.to(kernel_device) for each in model))
    assert log_density.sum().isnan()
    assert ((paths >= 0) & (paths < 3)).all()


@pytest.mark.slow
def test_the_kernel_compiles_for_sm_90_and_spills_no_registers(tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", COMPILE], env=environment, capture_output=True, text=True)
    assert done.stdout.split() == ["STACK:0"] * 3, done.stderr
