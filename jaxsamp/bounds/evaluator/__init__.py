"""Runs an expression graph on enclosures, by the rules."""
