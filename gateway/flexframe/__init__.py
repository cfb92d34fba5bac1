"""The information model: what the gateway says to the outside."""
