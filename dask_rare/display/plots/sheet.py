"""The figure that holds an overview."""

from typing import Any

from matplotlib import pyplot
from matplotlib.figure import Figure


class Sheet(Figure):
    """A figure that a notebook shows once, also when it is the last expression of its cell."""

    def _repr_html_(self) -> Any:
        if "inline" in pyplot.get_backend():  # which shows every open figure again after the cell
            pyplot.close(self)
        return super()._repr_html_()  # type: ignore[misc]
