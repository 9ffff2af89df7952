"""The `slq` command: its arguments, its terminal output and its exit status.

Each subcommand is the module of its name, with a function `run(options, console)`.
"""
