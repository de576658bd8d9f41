"""Q from the steps of an env, and how far it can be trusted."""
