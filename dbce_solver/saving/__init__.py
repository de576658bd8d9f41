"""The `.dbce` file format."""
