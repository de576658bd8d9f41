"""From a game's tables to the best equilibrium that a bounded search finds. `driver.optimise` is the way in."""
