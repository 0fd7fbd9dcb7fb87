"""The functions f of the terms f(Kx), a file for each kind."""
