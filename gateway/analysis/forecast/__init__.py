"""The next day's reserve capacity."""
