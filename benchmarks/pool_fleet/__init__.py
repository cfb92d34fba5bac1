"""The pool at scale: what a sample takes, a day of a fleet, and many sites across kills."""
