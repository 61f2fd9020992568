"""Checking what users pass, and bringing it to the one form that methods see."""
