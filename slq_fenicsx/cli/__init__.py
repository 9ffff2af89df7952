"""The `slq` command: arguments, progress and exit status."""
