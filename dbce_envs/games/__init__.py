"""The built-in games: a file each, with one function that builds a `MarkovGame`."""
