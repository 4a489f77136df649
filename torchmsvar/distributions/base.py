"""What the package's distributions share."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar, cast

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from torchmsvar.devices import without_autocast

Method = TypeVar("Method", bound=Callable[..., Any])


class BatchedDistribution(TorchDistribution):
    """A distribution whose parameters keep their own shapes and broadcast to `batch_shape` on use."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Any:
        """The same distribution over a larger batch, sharing the parameters."""
        if torch.broadcast_shapes(self.batch_shape, tuple(batch_shape)) != tuple(batch_shape):
            raise ValueError(f"Cannot expand batch shape {tuple(self.batch_shape)} to {tuple(batch_shape)}.")
        expanded = object.__new__(type(self))
        expanded.__dict__.update(self.__dict__, _batch_shape=torch.Size(batch_shape))
        return expanded

    def _over_batch(self, log_prob: Tensor) -> Tensor:
        return log_prob.expand(torch.broadcast_shapes(log_prob.shape, self.batch_shape))


def full_precision(method: Method) -> Method:
    """Run a method outside autocast, with any half-precision argument, such as a network's output, made float32."""

    def widen(argument: Any) -> Any:
        half = isinstance(argument, Tensor) and argument.is_floating_point() and argument.element_size() < 4
        return argument.float() if half else argument

    @functools.wraps(method)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        with without_autocast():
            return method(*map(widen, arguments), **{name: widen(value) for name, value in keywords.items()})

    return cast(Method, wrapped)
