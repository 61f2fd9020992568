"""Images as people bring them: with holes, odd channels, or a colour mosaic. These read values."""
