"""The dergate command: one module a command, imported when it is run."""
