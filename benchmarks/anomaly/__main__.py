from benchmarks.subcommands import dispatch

dispatch(__package__)
