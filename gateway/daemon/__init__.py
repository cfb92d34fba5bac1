"""The control process and the service process: wiring and supervision."""
