"""Named arrays as the bytes of each kind of container."""

import io

import h5py
import numpy as np
import openpyxl
import scipy.io
import scipy.sparse

from tests.keyfiles.framings import saved


def matlab(arrays, **options):
    return saved(scipy.io.savemat, arrays, **options)


def hdf5(arrays):
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=values, compression="gzip" if np.ndim(values) else None)
    return buffer.getvalue()


def matlab_7_3(arrays):
    """HDF5 after a header of 512 bytes, laid out as MATLAB does it."""
    with h5py.File(buffer := io.BytesIO(), "w", userblock_size=512) as file:
        for name, values in arrays.items():
            if scipy.sparse.issparse(values):
                sparse, group = values.tocsc(), file.create_group(name)
                group.attrs["MATLAB_sparse"] = np.uint64(sparse.shape[0])
                group["data"], group["ir"], group["jc"] = sparse.data, sparse.indices, sparse.indptr
                continue
            if isinstance(values, str):
                stored, kind = np.frombuffer(values.encode("utf-16-le"), "<u2"), "char"
            elif np.iscomplexobj(values):
                stored, kind = values.view([("real", float), ("imag", float)]), "double"
            else:
                stored, kind = np.asarray(values, float), "double"
            file[name] = np.atleast_2d(stored).T
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    return b"MATLAB 7.3 MAT-file".ljust(512) + buffer.getvalue()[512:]


def workbook(**sheets):
    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def table_rows(arrays):
    return [[*arrays], *zip(*(np.asarray(each).tolist() for each in arrays.values()), strict=True)]


CONTAINERS = {
    "MATLAB 4": lambda arrays: matlab({name: 1.0 * each for name, each in arrays.items()}, format="4"),
    "MATLAB 6": matlab,
    "MATLAB 7": lambda arrays: matlab(arrays, do_compression=True, oned_as="column"),
    "MATLAB 7.3": matlab_7_3,
    "a struct": lambda arrays: matlab({"run": arrays | {"remark": "ok"}, "rate": 1e6}),
    "HDF5": hdf5,
    "a group": lambda arrays: hdf5({f"run 1/{name}": each for name, each in arrays.items()} | {"rate": 1e6}),
    "a compound": lambda arrays: hdf5({"events": np.rec.fromarrays([*arrays.values()], names=[*arrays])}),
    "Excel": lambda arrays: workbook(Notes=[["Taken on Tuesday"]], Data=table_rows(arrays)),
    "npz": lambda arrays: saved(np.savez_compressed, **arrays),
}
