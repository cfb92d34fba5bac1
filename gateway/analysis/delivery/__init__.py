"""Whether a site delivered what it was asked for, after the REstable project's measures."""
