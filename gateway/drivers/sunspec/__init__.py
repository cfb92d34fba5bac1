"""SunSpec: a device's chain of models, turned into an ordinary profile."""
