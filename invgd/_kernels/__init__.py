"""Compiled loops and FFTs: arrays in, arrays out."""
