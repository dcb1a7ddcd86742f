"""One reader for each file format. A reader lists arrays and reads none of the images."""

import errno
import glob
from contextlib import ExitStack
from pathlib import Path

import h5py

from torchrecon.io._reading.contents import Contents, ScanError, reading
from torchrecon.io._reading.formats.folder import open_folder
from torchrecon.io._reading.formats.hdf5 import open_hdf5
from torchrecon.io._reading.formats.matlab import open_matlab
from torchrecon.io._reading.formats.mrc import open_mrc
from torchrecon.io._reading.formats.npy import open_npy, open_npz
from torchrecon.io._reading.formats.tiff import open_tiff

_SIGNATURES = {
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): open_tiff,
    (b"\x93NUMPY",): open_npy,
    (b"PK\3\4",): open_npz,
    (b"MATLAB",): open_matlab,
}
_MRC_SUFFIXES = (".mrc", ".mrcs", ".st", ".ali")


def open_contents(path: Path, resources: ExitStack) -> Contents:
    """Open a file, a folder or a pattern. Files stay open until `resources` is closed."""
    if path.is_dir():
        with reading(path):
            return open_folder(path)
    if not path.exists():
        if matches := glob.glob(str(path)):
            return open_folder(path, [Path(match) for match in matches])
        raise FileNotFoundError(errno.ENOENT, "no such file or folder", str(path))
    if not path.is_file() or not path.stat().st_size:
        raise ScanError(f"{path} is empty or not a regular file")
    with reading(path):
        with path.open("rb") as file:
            head = file.read(212)
        for signatures, opener in _SIGNATURES.items():
            if head.startswith(signatures):
                return opener(path, resources)
        if h5py.is_hdf5(path):
            return open_hdf5(path, resources)
        if head[208:211] == b"MAP" or path.suffix.lower() in _MRC_SUFFIXES:
            return open_mrc(path, resources)
    raise ScanError(f"{path} is not HDF5, NeXus, TIFF, MRC, NPY, NPZ or MATLAB (v5 or v7.3)")
