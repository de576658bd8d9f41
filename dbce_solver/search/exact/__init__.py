"""The classes of game for which theory has an algorithm, a file for each."""
