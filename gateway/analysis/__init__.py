"""Work on recorded data. None of it runs in the daemon."""
