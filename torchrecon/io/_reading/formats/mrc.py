"""MRC tilt series."""

import math
import warnings
from contextlib import ExitStack
from pathlib import Path

import mrcfile
import numpy as np

from torchrecon.io._reading.angles import AngleFile
from torchrecon.io._reading.contents import Contents, Facts, require_bytes

_ANGSTROM = 1e-7
_HEADER_BYTES = 1024


def open_mrc(path: Path, resources: ExitStack) -> Contents:
    with path.open("rb") as file:
        head = file.read(_HEADER_BYTES)
    # mrcfile allocates the extended header before it checks that the file holds one.
    extended = min(int.from_bytes(head[92:96], order) for order in ("little", "big"))
    require_bytes(path, _HEADER_BYTES + extended)
    contents = Contents(path, "MRC", pictures=True)
    with warnings.catch_warnings():
        # Microscopes often leave out the marks that the standard asks for.
        warnings.simplefilter("ignore", RuntimeWarning)
        with mrcfile.open(path, permissive=True, header_only=True) as mrc:
            header, pixel_size = mrc.header, float(mrc.voxel_size.x)
            described = header.exttyp in (b"FEI1", b"FEI2")
            poses = mrc.indexed_extended_header if described else None
    shape = tuple(int(size) for size in (header.nz, header.ny, header.nx))
    dtype = mrcfile.utils.data_dtype_from_header(header)
    offset = _HEADER_BYTES + int(header.nsymbt)
    require_bytes(path, offset + math.prod(shape) * dtype.itemsize)
    shape = shape[1:] if shape[0] == 1 else shape
    contents.arrays["data"] = np.memmap(path, dtype, "r", offset, shape)
    # Writers that know no pixel size store 0 or 1.
    known = 0 < pixel_size < math.inf and pixel_size != 1
    contents.facts["data"] = Facts(pixel_size=pixel_size * _ANGSTROM if known else None)
    beside = [path.with_suffix(suffix) for suffix in (".tlt", ".rawtlt")]
    if angle_file := next(filter(Path.is_file, beside), None):
        contents.arrays[angle_file.name] = AngleFile(angle_file)
    elif poses is not None:
        contents.arrays["tilt_angles"] = np.array(poses["Alpha tilt"])
    return contents
