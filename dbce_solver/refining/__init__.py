"""The stages after DBCPI."""
