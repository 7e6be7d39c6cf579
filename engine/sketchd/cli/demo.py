"""The command that a newcomer runs first."""

import signal

import click


@click.command()
@click.option(
    "--seconds",
    type=click.IntRange(5),
    default=40,
    show_default=True,
    help="How long the stream runs.",
)
@click.option("--kafka", metavar="HOST:PORT", help="Use this broker, rather than start one.")
def demo(seconds: int, kafka: str | None) -> None:
    """Send generated traffic through Kafka, check the estimates, and find an incident."""
    for number in (signal.SIGINT, signal.SIGTERM):  # A shell's background job ignores SIGINT.
        signal.signal(number, signal.default_int_handler)
    try:
        from sketchd.demo import run_demo
        from sketchd.run.tuning import tune_process

        tune_process()
        run_demo(seconds, kafka)
    except KeyboardInterrupt:
        click.echo("\nStopped, and cleaned up.", err=True)
