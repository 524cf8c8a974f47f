"""Hook specifications, discovery of plugins, and look-up by name."""
