"""Validation of user input, and its conversion to the standard form that methods work on."""
