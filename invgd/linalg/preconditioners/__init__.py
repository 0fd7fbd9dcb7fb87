"""Cheap inverses of AᴴWA + βL, a file for each, and one that chooses among them."""
