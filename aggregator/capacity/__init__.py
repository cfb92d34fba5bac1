"""What the assets could give, what they had forecast, and how the two compare."""
