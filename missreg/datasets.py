"""Small published tables for examples."""

from pathlib import Path

import pandas as pd

from missreg._errors import MissregError, listing

__all__ = ["load", "names"]


def _folder() -> Path:
    package = Path(__file__).resolve().parent
    installed = package / "_tables"
    # A checkout keeps the tables beside the package; a build moves them inside it.
    return installed if installed.is_dir() else package.parent / "datasets"


def names() -> list[str]:
    """List the bundled tables.

    Returns
    -------
    list of str
        The names that `load` accepts.
    """
    return sorted(path.stem for path in _folder().glob("*.csv"))


def load(name: str) -> pd.DataFrame:
    """Read a bundled table.

    Parameters
    ----------
    name : str
        One of `names`. ``datasets/README.md`` gives each table's source.

    Returns
    -------
    pandas.DataFrame
        A new frame, with NaN for the gaps.
    """
    if name not in names():
        raise MissregError(f"There is no dataset {name!r}. Choose from {listing(names(), 20)}.")
    return pd.read_csv(_folder() / f"{name}.csv")
