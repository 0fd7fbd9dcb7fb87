"""Pickles of release c4a080f look for `Result` under this module's name."""

from invgd.solvers.result import Result as Result
