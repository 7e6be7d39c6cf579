"""The command that compiles ahead of time."""

import click

from sketchd.errors import SketchdError, explain


@click.command("compile")
def compile_ahead() -> None:
    """Compile the hot loops for this processor now, so that no later run has to."""
    from sketchd.compiling.ahead import rehearsals

    failed = []
    for name, rehearse in rehearsals():
        click.echo(f"compiling {name}", err=True)
        try:
            rehearse()
        except Exception as error:  # One plugin must not leave the others uncompiled.
            click.echo(f"  failed: {explain(error)}", err=True)
            failed.append(name)
    if failed:
        raise SketchdError(f"the rest is compiled, but not {', '.join(failed)}")
