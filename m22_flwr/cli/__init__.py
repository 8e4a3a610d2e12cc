"""The `m22` command. Its flags are the interface; the Python names in here may change."""
