"""Ways to make a problem smaller or better scaled, a file for each. `search.narrowing` puts them in a chain."""
