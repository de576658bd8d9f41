"""The maths of DBCPI: chains, regrets, the stage problem and the loop."""
