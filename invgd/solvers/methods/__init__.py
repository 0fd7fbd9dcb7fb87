"""The methods, a file for each. Every one starts a `Run` of the loop in `run.py`."""
