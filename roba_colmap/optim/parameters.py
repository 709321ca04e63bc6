"""The unknowns of a problem: blocks of any size, whose entries are each free or fixed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TypeVar, cast

import numpy as np


class Block(ABC):
    """All parameters of one kind, such as the rotations of the frames. It never changes."""

    free: np.ndarray  # (items, size) bool: the entries of a step that may differ from zero.

    @abstractmethod
    def plus(self, step: np.ndarray) -> Block:
        """The block after an (items, size) step."""

    def frames(self) -> np.ndarray:
        """(items,) the frame that each item belongs to, or -1 if several frames share it."""
        return np.arange(len(self.free))

    def step_share(self, step: np.ndarray) -> float:
        """The share of this step within which the terms' linearisations hold."""
        return 1.0

    def constrained(self, step: np.ndarray) -> np.ndarray:
        """The nearest step that respects the block's bounds and its gauge."""
        return step


@dataclass(frozen=True)
class Vectors(Block):
    """Plain numbers, to which a step is added."""

    values: np.ndarray  # (items, size)
    free: np.ndarray

    def plus(self, step: np.ndarray) -> Vectors:
        return replace(self, values=self.values + step)


Kind = TypeVar("Kind", bound=Block)


class Parameters:
    """One block of each kind. Every entry, free or fixed, has a column in the normal equations."""

    def __init__(self, *blocks: Block) -> None:
        self.blocks = blocks
        self._starts = np.cumsum([0, *(block.free.size for block in blocks)], dtype=np.int32)

    @property
    def num_columns(self) -> int:
        return int(self._starts[-1])

    def __getitem__(self, kind: type[Kind]) -> Kind:
        return cast(Kind, self.blocks[self._index(kind)])

    def columns(self, kind: type[Block]) -> np.ndarray:
        """(items, size) int32."""
        return self.split(np.arange(self.num_columns, dtype=np.int32))[self._index(kind)]

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        """Each block's (items, size) part of a vector over the columns."""
        parts = zip(self.blocks, self._starts, self._starts[1:], strict=False)
        return [vector[start:stop].reshape(block.free.shape) for block, start, stop in parts]

    def admissible(self, step: np.ndarray) -> np.ndarray:
        """Shorten and constrain a step as the blocks ask."""
        parts = list(zip(self.blocks, self.split(step), strict=True))
        share = min(block.step_share(part) for block, part in parts)
        return np.concatenate([block.constrained(share * part).ravel() for block, part in parts])

    def plus(self, step: np.ndarray) -> Parameters:
        parts = zip(self.blocks, self.split(step), strict=True)
        return Parameters(*(block.plus(part) if part.any() else block for block, part in parts))

    def _index(self, kind: type[Block]) -> int:
        return [isinstance(block, kind) for block in self.blocks].index(True)
