"""The parameters that every method takes, and the configs that none can serve."""

from collections.abc import Sequence
from difflib import get_close_matches

from pydantic import Field

from sketchd import ConfigError, Input, Shape, SizedParams


class RegressionParams(SizedParams):
    target: str | int | list[str | int] = Field(description="the column to predict, or a list")
    intercept: bool | str = Field(
        False, description="fit a constant: true for whole rows, or the name of a column of ones"
    )
    ridge: float = Field(0.0, ge=0, description="weight of the squared coefficients in the loss")
    baseline: dict[str, str | int | bool] = Field(
        {}, description="for a category, the value that its other values are measured against"
    )
    d: int | None = Field(
        None, ge=1, description="rough upper bound on feature columns, where they are not listed"
    )

    @property
    def targets(self) -> list[str]:
        return [str(t) for t in (self.target if isinstance(self.target, list) else [self.target])]

    @property
    def ones(self) -> str | None:
        """The column of ones, if it is one that the stream sends."""
        return self.intercept if isinstance(self.intercept, str) else None

    @property
    def named(self) -> list[str]:
        return [*self.targets, *([] if self.ones is None else [self.ones])]

    def features(self, columns: Sequence[str]) -> list[str]:
        taken = set(self.named)
        return [name for name in columns if name not in taken]

    def check(self, source: Input) -> None:
        if not self.targets or len(set(self.targets)) < len(self.targets):
            raise ConfigError("target: name at least one column, and each only once")
        if self.ones in self.targets:
            raise ConfigError(f"intercept: {self.ones!r} is a target; name a column of ones")
        if self.intercept is True and source.shape is not Shape.ROWS:
            raise ConfigError(
                f"intercept: {source.name!r} does not send whole rows, so a new row cannot be told "
                'from a correction to an old one. Set whole = "rows" on the stream if each row '
                "comes in one message. Otherwise send a column that adds up to 1 in every row, "
                'and name it: intercept = "one"'
            )
        self._check_categories(source)
        if not source.listed:
            return
        for key, name in [*(("target", t) for t in self.targets), ("intercept", self.ones)]:
            if name is not None and name not in source.listed:
                choices = get_close_matches(name, source.listed, 1) or source.listed
                raise ConfigError(
                    f"{key}: {name!r} is not among the columns of {source.name!r}. "
                    f"Did you mean {' or '.join(map(repr, choices))}?"
                )
        if source.columns and not self.features(source.columns) and self.intercept is False:
            raise ConfigError(f"target: {source.name!r} has no other column to predict it from")

    def _check_categories(self, source: Input) -> None:
        fields = source.categories.fields if source.categories else ()
        if fields and source.shape is not Shape.ROWS:
            raise ConfigError(
                f"input: {source.name!r} does not send whole rows, so a correction would count its "
                'category again. Set whole = "rows" on the stream if each row comes in one '
                "message, or `latest` if a message replaces its row"
            )
        if unknown := [field for field in self.baseline if field not in fields]:
            raise ConfigError(
                f"baseline: {unknown[0]!r} is not among the `categories` of {source.name!r}"
            )
        if named := [target for target in self.targets if target in fields]:
            raise ConfigError(f"target: {named[0]!r} is a category; name a column of numbers")
