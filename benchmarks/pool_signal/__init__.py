"""A pool that follows an aFRR signal, on virtual time."""
