"""Modules that wrap or combine other modules."""
