"""A grid of panels, for each of our figures."""

from typing import Any


def panels(count: int, width: float = 3.2, most: int = 4) -> tuple[Any, list[Any]]:
    """A figure with this many axes, at `most` in a row."""
    import matplotlib.pyplot as plt  # Slow to import.

    rows = -(-count // most)
    columns = -(-count // rows)
    figure = plt.figure(figsize=(width * columns, 3.2 * rows), layout="constrained")
    if "inline" in plt.get_backend():  # A notebook shows the returned figure; once is enough.
        plt.close(figure)
    return figure, [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
