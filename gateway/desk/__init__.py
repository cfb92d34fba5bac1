"""The service's desk: it checks, stores and answers commands, and says what is on offer."""
