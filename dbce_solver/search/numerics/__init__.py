"""The numerical methods that the stages are built on."""
