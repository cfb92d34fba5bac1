"""The pool's HTTP API, with a module for each group of routes."""
