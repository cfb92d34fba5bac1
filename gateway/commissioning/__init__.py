"""The installer's tools: from unknown wiring to a proven site file."""
