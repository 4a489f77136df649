"""Torch modules that hold only buffers, and a check on whether those have changed."""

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
        """A view of the module with a first axis of length one, along which several routes' can be joined."""
        return type(self)(**{name: tensor[None] for name, tensor in self.stored.items()})

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Move or cast the buffers, but never to half precision, which cannot hold a time of day.

        Such a cast is often meant for a parent module, so it only moves them.
        """

        def at_least_single(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            return tensor.to(result.device) if result.is_floating_point() and result.element_size() < 4 else result

        return super()._apply(at_least_single, recurse)

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *arguments: Any) -> None:
        """Resize the buffers before loading, since another fit has other numbers of regimes, sweeps and days."""
        for name, old in self.named_buffers(recurse=False):
            if isinstance(new := state_dict.get(prefix + name), Tensor):
                with torch.inference_mode(False):
                    setattr(self, name, old.new_empty(new.shape))
        super()._load_from_state_dict(state_dict, prefix, *arguments)


class Watched:
    """A record of a module's buffers, to tell later whether they have changed."""

    def __init__(self, module: torch.nn.Module) -> None:
        self._owners = [each.stored for each in module.modules() if isinstance(each, Buffers)]
        # The tensors are held, so that none of their ids is used again.
        self._tensors = [tensor for owner in self._owners for tensor in owner.values()]
        self._versioned = [tensor for tensor in self._tensors if not tensor.is_inference()]
        self._state = self._ids_and_versions()

    def has_changed(self) -> bool:
        """Whether any buffer has since been replaced, as by a move or a cast, or written to."""
        return self._ids_and_versions() != self._state

    def _ids_and_versions(self) -> list[int]:
        ids = [id(tensor) for owner in self._owners for tensor in owner.values()]
        return ids + [tensor._version for tensor in self._versioned]  # noqa: SLF001
