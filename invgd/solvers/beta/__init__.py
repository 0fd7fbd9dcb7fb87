"""The choice of β: risk estimates, the search, the sample and the path."""
