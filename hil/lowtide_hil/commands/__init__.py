"""The subcommands of the rig and the studies."""
