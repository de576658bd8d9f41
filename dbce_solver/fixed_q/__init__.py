"""The problem with Q held fixed, which is the inner step of DBCPI; and the loop around it."""
