"""Groups of arrays, to and from a netCDF file that is whole or is refused."""

import io
from pathlib import Path

import xarray as xr

from stanvi.errors import StanVIError
from stanvi.results.saving.files import replacing
from stanvi.support.text import PathLike

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def write_groups(groups: dict[str, xr.Dataset], path: PathLike) -> None:
    for dataset in groups.values():
        for name, variable in dataset.variables.items():
            if variable.size:  # with a checksum, damage can't pass for numbers
                variable.encoding = {"fletcher32": True, "zlib": name == "record"}
    # HDF5 copes badly with a write that fails, so it only ever writes to memory.
    buffer = io.BytesIO()
    xr.DataTree.from_dict(groups).to_netcdf(buffer, engine="h5netcdf")
    with replacing(path) as stream:
        stream.write(buffer.getbuffer())


def is_netcdf(path: PathLike) -> bool:
    try:
        with Path(path).expanduser().open("rb") as stream:
            return stream.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE
    except OSError as error:
        raise StanVIError(f"cannot read {path}: {error.strerror}") from None


def read_groups(path: PathLike) -> dict[str, xr.Dataset]:
    if not is_netcdf(path):
        raise StanVIError(f"{path} is not a saved fit: it isn't a netCDF-4 file")
    try:
        with Path(path).expanduser().open("rb") as stream:
            groups = xr.open_groups(stream, engine="h5netcdf", phony_dims="access")
            loaded = {name: dataset.load() for name, dataset in groups.items()}
            for dataset in groups.values():
                dataset.close()
    except Exception as error:  # HDF5 reports damage through exceptions of every kind
        raise StanVIError(f"{path} is truncated or damaged: {error}") from None
    return loaded
