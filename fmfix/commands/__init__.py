"""One module for each command. Each has a `run(args)` that returns the exit status."""
