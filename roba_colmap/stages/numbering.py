"""Which of a database's models a mapper writes."""

from dataclasses import dataclass

from ..io.model import Model
from ..options import MAX_INT, check_range


@dataclass(frozen=True)
class Numbering:
    min_model_size: int  # In images.
    max_num_models: int | None

    def __post_init__(self) -> None:
        check_range("min_model_size", self.min_model_size, 0, MAX_INT)
        if self.max_num_models is not None:
            check_range("max_num_models", self.max_num_models, 1, MAX_INT)

    def choose(self, models: list[Model]) -> list[Model]:
        """Largest first. That one is kept whatever its size."""
        largest, *others = sorted(models, key=lambda model: -len(model.images))
        large = (model for model in others if len(model.images) >= self.min_model_size)
        return [largest, *large][: self.max_num_models]
