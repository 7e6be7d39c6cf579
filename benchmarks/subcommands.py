"""Makes a package a command. Each of its modules that defines `main` is a subcommand."""

import argparse
import ast
import sys
from importlib import import_module
from pathlib import Path


def subcommands(package):
    """Each one's summary. The modules are not imported, since some need optional libraries."""
    found = {}
    for path in sorted(Path(import_module(package).__file__).parent.glob("*.py")):
        tree = ast.parse(path.read_text("utf-8"))
        if any(isinstance(node, ast.FunctionDef) and node.name == "main" for node in tree.body):
            found[path.stem] = ast.get_docstring(tree).partition("\n")[0]
    return found


def dispatch(package):
    summary = import_module(package).__doc__
    parser = argparse.ArgumentParser(f"python -m {package}", description=summary)
    choices = parser.add_subparsers(dest="name", metavar="COMMAND", required=True)
    for name, summary in subcommands(package).items():
        choices.add_parser(name, help=summary.replace("%", "%%"))
    name = parser.parse_args(sys.argv[1:2]).name
    sys.argv[:2] = [f"{parser.prog} {name}"]
    import_module(f"{package}.{name}").main()
