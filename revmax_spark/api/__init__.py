"""The Python functions, whose keywords follow from the options in `settings/`."""
