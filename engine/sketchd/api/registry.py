"""The installed plugins, and the choice of a method for a config."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import entry_points
from typing import Any

import pluggy

from sketchd.api import hookspecs
from sketchd.api.baseline import Baseline
from sketchd.api.exact_start import can_start_exact, start_exact
from sketchd.api.linear import LinearSketch
from sketchd.api.params import Params, validate
from sketchd.api.sketch import Input, Shape, Sketch
from sketchd.errors import ConfigError, suggest

log = logging.getLogger(__name__)

SketchType = type[Sketch[Any]]

_ARRIVES = {
    Shape.VECTOR: "a vector (a stream with `key`)",
    Shape.ENTRIES: "entries that later messages may change",
    Shape.ROWS: 'whole rows (a stream with `columns` and no `row`, or with `whole = "rows"`)',
    Shape.COLUMNS: 'whole columns (a stream with `whole = "columns"`)',
}


@dataclass(frozen=True)
class Recipe:
    """All that it takes to build a sketch. Sketches from one recipe can be merged."""

    type: SketchType
    params: Params
    seed: int
    inputs: tuple[Input, ...]
    #: Keep the entries at first, if the method can answer from them.
    exact_start: bool = False

    def build(self) -> Sketch[Any]:
        sketch = self.type(self.params, self.seed, self.inputs)
        if self.exact_start and isinstance(sketch, LinearSketch) and can_start_exact(self.type):
            start_exact(sketch)
        return sketch

    def baseline(self) -> Baseline[Any] | None:
        """An empty one, if the method has any."""
        # Through the class, since a sketch may keep something else under this name.
        return self.type.baseline(self.build())

    @property
    def starts_exact(self) -> bool:
        sketch = self.build()
        return isinstance(sketch, LinearSketch) and sketch.exact_matrices() is not None

    def sketched(self) -> Sketch[Any]:
        """An empty sketch in the method's own state, which an exact start would fold into."""
        return replace(self, exact_start=False).build()


class Registry:
    """Sketch types by plugin and method, and message formats by name."""

    def __init__(self, *extra: object) -> None:
        manager = pluggy.PluginManager("sketchd")
        manager.add_hookspecs(hookspecs)
        self.broken: dict[str, str] = {}
        for point in entry_points(group="sketchd"):
            try:
                manager.register(point.load(), point.name)
            except Exception as error:  # One broken package must not take the others with it.
                self.broken[point.name] = f"{type(error).__name__}: {error}"
                log.warning("plugin %r did not load: %s", point.name, self.broken[point.name])
        for plugin in extra:
            manager.register(plugin)

        self.plugins: dict[str, dict[str, SketchType]] = {}
        # pluggy calls the last plugin registered first.
        for types in reversed(manager.hook.register_sketches()):
            for type_ in types:
                methods = self.plugins.setdefault(type_.plugin, {})
                if (rival := methods.setdefault(type_.method, type_)) is not type_:
                    raise ConfigError(
                        f"{rival.__module__} and {type_.__module__} both provide "
                        f"{type_.plugin}/{type_.method}; uninstall one of them"
                    )
        self.formats: dict[str, Callable[[bytes], Any]] = {}
        for formats in manager.hook.register_formats():
            self.formats.update(formats)

    def methods(self, plugin: str, where: str = "") -> dict[str, SketchType]:
        if plugin in self.plugins:
            return self.plugins[plugin]
        if plugin in self.broken:
            raise ConfigError(f"{where}plugin: {plugin!r} did not load: {self.broken[plugin]}")
        raise ConfigError(f"{where}plugin: unknown {plugin!r}. {suggest(plugin, self.plugins)}")

    def recipe(
        self,
        plugin: str,
        method: str | None,
        params: Mapping[str, Any],
        seed: int,
        inputs: Sequence[Input],
        where: str = "",
        other_keys: tuple[str, ...] = (),
    ) -> Recipe:
        """Choose the method and check its parameters and inputs. `where` locates errors."""
        prefix = f"{where}." if where else ""
        methods = self.methods(plugin, prefix)
        shapes = {source.shape for source in inputs}
        exact_start = method is None and params.get("size") is None
        if method is None:
            defaults = [name for name, type_ in methods.items() if shapes <= type_.default_for]
            method = next(iter(defaults or methods))
        if method not in methods:
            raise ConfigError(f"{prefix}method: unknown {method!r}. {suggest(method, methods)}")
        type_ = methods[method]
        if problem := _misfit(type_, inputs):
            others = [name for name, other in methods.items() if not _misfit(other, inputs)]
            advice = f" Use method = {others[0]!r}." if others else ""
            raise ConfigError(f"{prefix}input: {plugin}/{method} {problem}.{advice}")
        checked = validate(type_.params_type, params, where, other_keys)
        return Recipe(type_, checked, seed, tuple(inputs), exact_start)


def _misfit(type_: SketchType, inputs: Sequence[Input]) -> str | None:
    fewest, most = type_.arity
    if len(inputs) < fewest or (most is not None and len(inputs) > most):
        count = f"{fewest}" if fewest == most else f"{fewest} to {most or 'any number of'}"
        return f"takes {count} input(s), not {len(inputs)}"
    for source in inputs:
        if source.shape not in type_.accepts:
            needs = " or ".join(_ARRIVES[shape] for shape in Shape if shape in type_.accepts)
            return f"needs {needs}, but {source.name!r} sends {_ARRIVES[source.shape]}"
    return None


@cache
def installed() -> Registry:
    """The plugins of this Python environment."""
    return Registry()
