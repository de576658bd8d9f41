"""The steps that make a problem smaller before it is searched. `chain.py` puts them together."""
