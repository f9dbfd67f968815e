"""The gateway's subcommands. Each module has `configure(parser)` and `run(args)`."""
