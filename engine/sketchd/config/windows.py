"""A sketch's `window` table."""

from typing import Self

from pydantic import Field, model_validator

from sketchd.api.params import Params
from sketchd.config.values import Duration, Interval, TimeZone


class Window(Params):
    size: Interval = Field(description='the length of a window, such as "1h"')
    every: Interval | None = None
    grace: Duration = 5
    idle: Interval = 10
    time_zone: TimeZone | None = None

    @model_validator(mode="after")
    def _whole_panes(self) -> Self:
        if self.size_ms % self.step_ms:
            raise ValueError("`size` must be a whole multiple of `every`")
        return self

    @property
    def size_ms(self) -> int:
        return round(self.size * 1000)

    @property
    def step_ms(self) -> int:
        return round((self.every or self.size) * 1000)
