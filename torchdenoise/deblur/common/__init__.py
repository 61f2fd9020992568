"""What the deblurrers share."""
