"""The noise in an image, and its measurement."""
