"""The TSOs' prequalification tests: their signals, their judges and their report."""
