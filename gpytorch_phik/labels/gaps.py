"""What in a file's numbers stands for no value."""

from typing import NamedTuple

NETCDF_FILL = 9.969209968386869e36  # what NetCDF writes for a gap if the file names no fill value


class ValidRange(NamedTuple):
    """The limits that a variable's attributes set, and the warning for values beyond them."""

    low: float
    high: float
    warning: str
