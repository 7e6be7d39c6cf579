"""The manual must keep up with the code."""

import re
from pathlib import Path

import pytest

from sketchd.api import hookspecs
from sketchd.api.params import Params
from sketchd.api.registry import installed
from sketchd.cli import cli
from sketchd.config import streams, tables, windows
from sketchd.output.estimate import Estimate

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


def unmentioned(names, text):
    code = " ".join(re.findall(r"`+([^`]+)`+", text))
    return [name for name in names if not re.search(rf"(?<![\w-]){name}(?![\w-])", code)]


def test_every_config_key_is_documented():
    models = [
        streams.Stream,
        windows.Window,
        *(m for m in vars(tables).values() if isinstance(m, type) and issubclass(m, Params)),
    ]
    keys = {key for model in models for key in model.model_fields}
    assert unmentioned(keys, page("config") + page("time")) == []


def test_every_command_hook_and_estimate_field_is_documented():
    assert unmentioned(cli.commands, page("config")) == []
    hooks = [name for name in vars(hookspecs) if name.startswith("register_")]
    assert unmentioned(hooks, page("writing-a-plugin")) == []
    assert unmentioned(Estimate.__annotations__, page("estimates")) == []


@pytest.mark.parametrize("plugin", sorted(installed().plugins))
def test_every_method_and_parameter_is_documented(plugin):
    types = installed().plugins[plugin]
    names = {*types, *(name for type_ in types.values() for name in type_.params_type.model_fields)}
    assert unmentioned(names, page(f"plugins/{plugin}")) == []


@pytest.mark.parametrize("name", ["python", "writing-a-plugin"])
def test_the_python_examples_run(name):
    blocks, scope = re.findall(r"```python\n(.*?)```", page(name), re.DOTALL), {"__name__": name}
    assert blocks
    for block in blocks:
        exec(block, scope)


def test_the_plugin_guide_shows_the_example_as_it_is():
    example = ROOT / "examples" / "sketchd-column-sums" / "sketchd_column_sums.py"
    assert example.read_text() in page("writing-a-plugin")


def test_links_lead_somewhere():
    links = [
        (p, link) for p in PAGES for link in re.findall(r"\]\((?!http|#)([^)#]+)", p.read_text())
    ]
    assert links
    assert [link for path, link in links if not (path.parent / link).exists()] == []
