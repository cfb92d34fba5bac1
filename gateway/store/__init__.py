"""Samples and events in SQLite, and the outbox over them."""
