"""The optional packages for large images."""

from importlib import import_module


class MissingExtraError(ImportError):
    """A package of `invgd[dask]` is not installed."""


def require_extra(purpose: str, *modules: str) -> None:
    for module in modules:
        try:
            import_module(module)
        except ImportError as error:
            raise MissingExtraError(
                f"{purpose} needs {module}: pip install 'invgd[dask]'"
            ) from error
