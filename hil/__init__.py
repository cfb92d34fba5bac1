"""The bench: plant physics, device emulators and scenarios."""
