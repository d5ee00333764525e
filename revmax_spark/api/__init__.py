"""The public Python functions. Their keyword arguments are generated from the options in `settings/`."""
