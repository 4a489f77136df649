"""Modules that are plain data."""

import torch
from torch import Tensor


class Buffers(torch.nn.Module):
    """A module whose state is its buffers and nothing else, so that stored tensors rebuild it."""

    def __init__(self, **buffers: Tensor) -> None:
        super().__init__()
        for name, tensor in buffers.items():
            self.register_buffer(name, tensor)
