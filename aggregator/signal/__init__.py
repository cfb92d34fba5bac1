"""Following a TSO's aFRR or mFRR signal with the capacity that the pool's orders hold."""
