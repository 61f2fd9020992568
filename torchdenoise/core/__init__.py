"""What the modules are built on: settings, whole-image statistics, tiles and groups."""
