"""Patches, their exchange between ranks, and their two solvers. Internal."""
