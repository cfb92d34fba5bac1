"""Site and profile files as typed settings."""
