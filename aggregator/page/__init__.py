"""The operator's page, and the one route that feeds it."""
