"""The one problem that every solver reads. `problem.py` states it, and the other modules are its parts."""
