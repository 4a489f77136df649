"""Modules that are plain data."""

from collections.abc import Callable, Mapping
from typing import Any, Self, cast

import torch
from torch import Tensor


class Buffers(torch.nn.Module):
    """A module whose state is its buffers and nothing else, so that stored tensors rebuild it."""

    def __init__(self, **buffers: Tensor) -> None:
        super().__init__()
        for name, tensor in buffers.items():
            self.register_buffer(name, tensor)

    @property
    def stored(self) -> dict[str, Tensor]:
        """The buffers by name."""
        return cast("dict[str, Tensor]", self._buffers)

    def as_stack(self) -> Self:
        """The same with a first axis of length one, along which those of several routes can be joined."""
        return type(self)(**{name: tensor[None] for name, tensor in self.stored.items()})

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Half precision cannot hold a time of day, so such a cast, often meant for a parent module, only moves."""

        def at_least_single(tensor: Tensor) -> Tensor:
            cast = fn(tensor)
            return tensor.to(cast.device) if cast.is_floating_point() and cast.element_size() < 4 else cast

        return super()._apply(at_least_single, recurse)

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *arguments: Any) -> None:
        """Load into new tensors: another fit has other numbers of regimes, sweeps and days."""
        for name, old in self.named_buffers(recurse=False):
            if isinstance(new := state_dict.get(prefix + name), Tensor):
                with torch.inference_mode(False):
                    setattr(self, name, old.new_empty(new.shape))
        super()._load_from_state_dict(state_dict, prefix, *arguments)


class Watched:
    """A module's buffers as they were at one time."""

    def __init__(self, module: torch.nn.Module) -> None:
        self._owners = [each.stored for each in module.modules() if isinstance(each, Buffers)]
        # The tensors are held, so that none of their ids is used again.
        self._tensors = [tensor for owner in self._owners for tensor in owner.values()]
        self._versioned = [tensor for tensor in self._tensors if not tensor.is_inference()]
        self._state = self._now()

    def has_changed(self) -> bool:
        """Whether any has since been replaced, as by a move or a cast, or written to."""
        return self._now() != self._state

    def _now(self) -> list[int]:
        ids = [id(tensor) for owner in self._owners for tensor in owner.values()]
        return ids + [tensor._version for tensor in self._versioned]  # noqa: SLF001
