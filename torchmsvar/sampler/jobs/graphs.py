"""Replaying a function as CUDA graphs, so that its many small kernels are launched at once."""

from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only  # noqa: PLC2701

from torchmsvar.devices import reproducible

Kind = TypeVar("Kind", bound=Hashable)
Result = TypeVar("Result")

Replay = Callable[[], None]


class Graphed(Generic[Kind, Result]):
    """A function of a *kind* and some inputs, which is captured as a graph the first time that each kind is asked for.

    The kind alone must decide which operations the function makes. The inputs are tuples of tensors and numbers, whose
    shapes never change, and the function gets the numbers as tensors. Its results last only until the next call.
    """

    def __init__(self, function: Callable[..., Result], device: torch.device) -> None:
        self._function, self._device = function, device
        self._inputs: tuple[Any, ...] = ()
        self._graphs: dict[Kind, tuple[Replay, Result]] = {}
        self._recorder = Recorder(device)

    # In inference mode, a capture would leave the program's generator with state that it cannot write to elsewhere.
    @torch.inference_mode(False)
    def __call__(self, kind: Kind, *inputs: Any) -> Result:
        """Replay the graph of that kind, which draws from the device's generator as the function would."""
        if not self._inputs:
            self._inputs = tree_map_only((Tensor, int, float), self._buffer_for, inputs)
        for buffer, given in zip(tree_leaves(self._inputs), tree_leaves(inputs), strict=True):
            if isinstance(given, Tensor):
                buffer.copy_(given)
            elif given is not None:
                buffer.fill_(given)
        if kind not in self._graphs:
            with reproducible(0, self._device):  # What the capture draws must not count.
                self._graphs[kind] = self._recorder.capture(lambda: self._function(kind, *self._inputs))
        replay, result = self._graphs[kind]
        replay()
        return result

    def _buffer_for(self, given: Tensor | float) -> Tensor:
        if isinstance(given, Tensor):
            return given.new_empty(given.shape)
        return torch.empty((), dtype=torch.long if isinstance(given, int) else torch.float32, device=self._device)


class Recorder:
    """Captures CUDA graphs that share their memory, since no two of them run at once."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._pool = torch.cuda.graph_pool_handle()
        self._stream = torch.cuda.Stream(device)

    def capture(self, work: Callable[[], Result]) -> tuple[Replay, Result]:
        """The call that does the work again, and the tensors in which it leaves the result."""
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.device(self._device):
            # A first run compiles the kernels and gives the libraries their workspaces, which a capture cannot.
            self._stream.wait_stream(torch.cuda.current_stream())
            with torch.cuda.stream(self._stream):
                work()
            with torch.cuda.graph(graph, self._pool, self._stream, capture_error_mode="thread_local"):
                result = work()
        return graph.replay, result
