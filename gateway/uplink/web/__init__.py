"""The local page and its read-only API."""
