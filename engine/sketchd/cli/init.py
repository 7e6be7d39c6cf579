"""The command that writes a first config."""

from pathlib import Path

import click


@click.command()
@click.option("--topic", metavar="NAME", help="The topic to sample.")
@click.option("--kafka", metavar="HOST:PORT", help="Its broker.  [default: localhost:9092]")
@click.option(
    "--config",
    "config_path",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="A TOML file whose [kafka] and [schema_registry] tables to use, and to copy.",
)
@click.option(
    "--file",
    type=click.Path(path_type=Path),
    help="A file to sample instead, or a folder or a pattern of Parquet files.",
)
def init(topic: str | None, kafka: str | None, config_path: Path | None, file: Path | None) -> None:
    """Sample a topic or a file, and print a commented config that runs on it."""
    if (topic is None) == (file is None):
        raise click.UsageError("give either --topic NAME or --file PATH")
    if kafka and (config_path or file):
        raise click.UsageError(f"--kafka cannot go with {'--file' if file else '--config'}")
    from sketchd.sampling.starter import config_for_file, config_for_topic

    if file:
        text = config_for_file(file.expanduser(), config_path)
    else:
        text = config_for_topic(topic or "", kafka, config_path)
    click.echo(text.encode(), nl=False)  # TOML is UTF-8, whatever the locale.
