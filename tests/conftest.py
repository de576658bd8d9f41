from hypothesis import settings

settings.register_profile("dbce", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("dbce")
