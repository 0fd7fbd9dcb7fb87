"""The optional packages, and the extra that brings each."""

from importlib import import_module

_EXTRAS = {
    "dask": "dask",
    "distributed": "dask",
    "zarr": "dask",
    "astropy": "fits",
    "nibabel": "nifti",
    "mrcfile": "mrc",
}


class MissingExtraError(ImportError):
    """An optional package is not installed."""


def require_extra(purpose: str, *modules: str) -> None:
    for module in modules:
        try:
            import_module(module)
        except ImportError as error:
            raise MissingExtraError(
                f"{purpose} needs {module}: pip install 'invgd[{_EXTRAS[module]}]'"
            ) from error
