"""Typed parameters, and errors about them that name the key and the fix."""

import re
from collections.abc import Collection, Iterable, Mapping
from difflib import get_close_matches
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic.fields import FieldInfo

from sketchd.errors import ConfigError, suggest

_NUMBER = r"\s*[-+]?\.?\d[\d_.]*([eE][-+]?\d+)?\s*"
#: For each of pydantic's errors, the text that would fit if it were not in quotes.
_UNQUOTED = {"int_type": _NUMBER, "float_type": _NUMBER, "bool_type": "(?i)true|false"}


class Params(BaseModel):
    """A sketch's parameters: subclass it, and give each field a `description`."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True
    )


class SizedParams(Params):
    """The parameters of a sketch that trades memory for accuracy."""

    eps: float = Field(0.1, gt=0, lt=1, description="relative error allowed")
    delta: float = Field(0.05, gt=0, lt=1, description="share of seeds that may exceed eps")
    size: int | None = Field(None, ge=1, description="the main dimension, instead of eps")


def possible_positions(params: Params) -> list[str]:
    """The whole numbers among the parameters, but for those that a field shows to be counts."""
    found = []
    for name, field in type(params).model_fields.items():
        value = getattr(params, name)
        items = value if isinstance(value, list | tuple | set | frozenset | dict) else [value]
        numbers = [text for text in map(str, items) if text.isdecimal()]
        if numbers and not _is_count(field):
            found += numbers
    return found


def _is_count(field: FieldInfo) -> bool:
    """Its limits forbid 0, or its description says so."""
    for limit in field.metadata:
        at_least, above = getattr(limit, "ge", None), getattr(limit, "gt", None)
        if (at_least is not None and at_least > 0) or (above is not None and above >= 0):
            return True
    return bool(re.match("(?i)(the )?(how many|number of)", field.description or ""))


P = TypeVar("P", bound=BaseModel)


def validate(model: type[P], values: Any, where: str, also: tuple[str, ...] = ()) -> P:
    """Check a table against a model. `also` names keys of the table that others have taken."""
    if not isinstance(values, Mapping):
        raise ConfigError(f"{where} must be a table of settings")
    try:
        return model.model_validate(dict(values))
    except ValidationError as error:
        raise _explain(error.errors(), model, where, also) from None


def validate_partly(
    model: type[BaseModel], values: Mapping[str, Any], where: str, unresolved: Collection[str]
) -> None:
    """Check what can be checked of a table whose `unresolved` keys have no value yet."""
    try:
        model.model_validate(dict(values))
    except ValidationError as error:
        certain = [
            problem
            for problem in error.errors()
            if problem["type"] == "extra_forbidden"
            or not (problem["loc"][0] in unresolved if problem["loc"] else unresolved)
        ]
        if certain:
            raise _explain(certain, model, where, ()) from None


def _explain(
    found: Iterable[Mapping[str, Any]], model: type[BaseModel], where: str, also: tuple[str, ...]
) -> ConfigError:
    valid = [*(field.alias or name for name, field in model.model_fields.items()), *also]
    problems: dict[str, list[str]] = {}
    for problem in found:
        key = ".".join(filter(None, [where, *map(str, problem["loc"][:1])]))
        problems.setdefault(key, []).append(_describe(problem, model, valid))
    lines = (f"{key}: {'; or '.join(dict.fromkeys(said))}" for key, said in problems.items())
    return ConfigError("\n".join(lines))


def _describe(problem: Mapping[str, Any], model: type[BaseModel], valid: list[str]) -> str:
    # Values are not echoed: one may be a secret.
    name = str(problem["loc"][0]) if problem["loc"] else ""
    if problem["type"] == "extra_forbidden":
        return f"unknown key. {suggest(name, valid)}"
    if problem["type"] == "missing":
        if typed := get_close_matches(name, set(problem["input"]) - set(valid), n=1, cutoff=0.8):
            return f"is required. Is {typed[0]!r} a typo for it?"
        meaning = model.model_fields[name].description
        return f"is required ({meaning})" if meaning else "is required"
    if problem["type"] == "literal_error" and isinstance(problem["input"], str):
        choices = problem["ctx"]["expected"].split("'")[1::2]
        return f"unknown choice. {suggest(problem['input'], choices)}"
    said = str(problem["msg"]).removeprefix("Value error, ").removeprefix("Input ")
    unquoted = _UNQUOTED.get(problem["type"])
    if unquoted and isinstance(text := problem["input"], str) and re.fullmatch(unquoted, text):
        return f"{said}, not text; remove the quotes"
    return said
