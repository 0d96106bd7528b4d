"""Writers for the matrix formats that torchmg only reads, made from the formats' descriptions."""

import io

import h5py
import numpy as np
import scipy.io
import scipy.sparse


def cards(numbers, spell, per_line):
    words = [spell(number) for number in numbers]
    return ["".join(words[start : start + per_line]) for start in range(0, len(words), per_line)]


def fortran(value):
    """As (1P,3D23.16) writes it, so that a negative number touches the one before."""
    return f"{value:23.16E}".replace("E", "D")


def boeing(matrix, kind, source=None, sparse_source=False, rutherford=False):
    """`kind` is the type, such as RSA, and `source` has the right-hand sides as columns."""

    def reals(values):
        return cards(np.ascontiguousarray(values, complex if kind[0] in "cC" else float).view(float), fortran, 3)

    def by_columns(columns):
        return cards(columns.indptr + 1, "{:3}".format, 26), cards(columns.indices + 1, "{:1}".format, 7)

    stored = scipy.sparse.csc_array(matrix if kind[1] in "uUrR" else np.tril(matrix))
    whole = kind[0] in "iI"
    values = [] if kind[0] in "pP" else cards(stored.data, "{:4.0f}".format, 5) if whole else reals(stored.data)
    blocks = [*by_columns(stored), values]
    header = []
    if source is None:
        blocks += [] if rutherford else [[]]
    elif sparse_source:
        columns = scipy.sparse.csc_array(source)
        header = [f"{'M':14}{source.shape[1]:14}{columns.nnz:14}"]
        blocks.append([line for block in (*by_columns(columns), reals(columns.data)) for line in block])
    else:
        header = [f"{'FGN':14}{source.shape[1]:14}{0:14}"]
        blocks.append(reals(source.T.ravel()) + reals(0 * source.ravel()))
    lines = [
        f"{'% a title':72}KEY",
        "".join(f"{count:14}" for count in (sum(map(len, blocks)), *map(len, blocks))),
        f"{kind:14}{matrix.shape[0]:14}{matrix.shape[1]:14}{stored.nnz:14}{0:14}",
        f"{'(26I3)':16}{'(7I1)':16}{'(5I4)' if whole else '(1P,3D23.16)':20}{'(1P3D23.16)' if header else ''}",
    ]
    return "\n".join([*lines, *header, *(line for block in blocks for line in block), ""]).encode()


def petsc(*objects, index=">i4", scalar=">f8"):
    """A sparse matrix, a dense one or a vector for each object."""
    data = b""
    for one in objects:
        if scipy.sparse.issparse(one):
            rows = one.tocsr()
            integers, values = [1211216, *rows.shape, rows.nnz, *np.diff(rows.indptr), *rows.indices], rows.data
        else:
            integers, values = [1211214, len(one)] if one.ndim == 1 else [1211216, *one.shape, -1], one
        data += np.array(integers, index).tobytes() + values.astype(scalar).tobytes()
    return data


def matlab(variables, version="7"):
    buffer = io.BytesIO()
    if version != "7.3":
        scipy.io.savemat(buffer, variables, format="4" if version == "4" else "5", do_compression=version == "7")
        return buffer.getvalue()
    with h5py.File(buffer, "w", userblock_size=512) as file:
        _fill(file, variables)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + buffer.getvalue()[128:]


def _fill(group, variables):
    def numbers(array):
        array = np.ascontiguousarray(array)
        return array.view([("real", float), ("imag", float)]) if np.iscomplexobj(array) else array

    for name, value in variables.items():
        if isinstance(value, dict):
            _fill(group.create_group(name), value)
        elif isinstance(value, str):
            group[name] = np.array([[ord(letter)] for letter in value], np.uint16)
            group[name].attrs["MATLAB_int_decode"] = 2
        elif scipy.sparse.issparse(value):
            columns = value.tocsc()
            group.create_group(name).attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            group[name].update(
                data=numbers(columns.data), ir=columns.indices.astype("u8"), jc=columns.indptr.astype("u8")
            )
        else:
            group[name] = numbers(np.atleast_2d(value).T)
