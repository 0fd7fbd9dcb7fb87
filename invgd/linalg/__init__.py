"""Solving with a weighted sum of squares, Σ KᴴWK. Nothing here knows where its terms came from."""
