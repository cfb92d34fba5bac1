"""Which frequency to trust."""
