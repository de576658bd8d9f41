"""The two ways to get Q from the steps of an env."""
