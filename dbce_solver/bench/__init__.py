"""Compare methods: tasks x methods x seeds, on all cores or a cluster, with a results file that resumes."""

from dbce_solver.bench.entries import Task, method, tasks_of
from dbce_solver.bench.journal import read
from dbce_solver.bench.results import Results, Summary
from dbce_solver.bench.runs import Run
from dbce_solver.bench.sweep import compare

__all__ = ["Results", "Run", "Summary", "Task", "compare", "method", "read", "tasks_of"]
