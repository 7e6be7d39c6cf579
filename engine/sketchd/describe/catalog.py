"""The installed plugins, their methods and their parameters."""

import inspect
from collections.abc import Sequence
from typing import Any

from sketchd.api.registry import SketchType, installed
from sketchd.api.sketch import MultiPass, Shape


def catalog(names: Sequence[str] = ()) -> list[dict[str, Any]]:
    registry = installed()
    return [
        {"plugin": name, "methods": [_method(type_) for type_ in registry.methods(name).values()]}
        for name in names or sorted(registry.plugins)
    ]


def _method(type_: SketchType) -> dict[str, Any]:
    return {
        "method": type_.method,
        "summary": " ".join((inspect.getdoc(type_) or "").partition("\n\n")[0].split()),
        "accepts": [str(shape) for shape in Shape if shape in type_.accepts],
        "replays": issubclass(type_, MultiPass),
        "can": [verb for verb in ("delete", "merge", "scale") if getattr(type_, f"can_{verb}")],
        "params": {
            name: {"description": field.description or ""}
            | (
                {}
                if field.is_required()
                else {"default": field.get_default(call_default_factory=True)}
            )
            for name, field in type_.params_type.model_fields.items()
        },
    }


def as_facts(plugin: dict[str, Any]) -> tuple[str, dict[str, str]]:
    methods, facts = plugin["methods"], {}
    for method in methods:
        traits = ["default"] * (method is methods[0]) + ["replays"] * method["replays"]
        if Shape.ENTRIES not in method["accepts"]:
            traits.append(f"takes {' or '.join(method['accepts'])}")
        facts[f"method {method['method']}"] = method["summary"] + f" [{', '.join(traits)}]" * bool(
            traits
        )
    for name in dict.fromkeys(name for method in methods for name in method["params"]):
        takers = [method for method in methods if name in method["params"]]
        param = takers[0]["params"][name]
        notes = [
            "required"
            if "default" not in param
            else "optional"
            if param["default"] is None
            else f"default {param['default']}"
        ]
        if len(takers) < len(methods):
            notes.append(f"for {', '.join(method['method'] for method in takers)}")
        facts[name] = f"{param['description']} ({'; '.join(notes)})"
    return plugin["plugin"], facts
