"""Modules made of other modules."""
