"""Many runs in one driver: each run is a record of scalars, and a row of one slab of vectors.

A run is some 45 objects, which take longer to make, fetch from memory and free than a small fit
takes to compute. So a batch makes them once. The state of a run is then the fields of the compiled
*parts*, and the address that each array reads its numbers from. To move the driver to another run
is to exchange those words with that run's record. The solver does not know of this: what it makes
later, such as a probe or a longer window, hangs from a field, and so belongs to that run alone.
"""

cimport numpy as cnp
from cpython.object cimport PyObject
from cpython.ref cimport Py_DECREF, Py_INCREF
from libc.stdint cimport uintptr_t
from libc.string cimport memcpy

import enum
import gc
import types

import numpy as np

cnp.import_array()

cdef extern from *:
    """
    #define DATA_FIELD(array) (&((PyArrayObject_fields *)(array))->data)
    #define LIST_ITEMS(list) (((PyListObject *)(list))->ob_item)
    """
    char** DATA_FIELD(object array)
    PyObject** LIST_ITEMS(object items)

CONSTANTS = type(None), int, float, str, type, enum.Enum, types.FunctionType
"""Runs may share these, and tuples of them."""


def alike(make, count, shared):
    """See `records.py`. A run with a part that is not compiled keeps its own objects."""
    first = make()
    if (found := _take_apart(first, shared)) is None:
        return [first, *[make() for _ in range(count - 1)]]
    return Records(first, *found, count)


def _take_apart(problem, shared):
    """Its parts and arrays. None if two of those overlap, or it holds more that may change."""
    parts, arrays = [], []
    seen, waiting = set(map(id, shared)), [problem]
    while waiting:
        item = waiting.pop()
        if id(item) in seen or _is_constant(item, shared):
            continue
        seen.add(id(item))
        if type(item) is np.ndarray and item.flags.c_contiguous:
            arrays.append(item)
        elif _is_part(type(item)):
            parts.append(item)
            waiting += gc.get_referents(item)
        else:
            return None
    owners = [array if array.base is None else array.base for array in arrays]
    return (parts, arrays) if len(set(map(id, owners))) == len(arrays) else None


def _is_constant(item, shared):
    if type(item) is tuple:
        return all([_is_constant(entry, shared) for entry in item])
    return isinstance(item, CONSTANTS) or id(item) in map(id, shared)


def _is_part(kind):
    """Whether it is a compiled class of this package, with all its state in its C fields."""
    return kind.__module__.startswith("lmbroyden.") and not kind.__dictoffset__


cdef class Records:
    """A sequence of runs. One is in the driver, and each of the others has a record."""

    cdef object _problem, _parts, _arrays
    cdef Py_ssize_t _current
    cdef cnp.ndarray _homes  # Which record each run has.
    # Where the driver keeps its numbers and its references, and the same for each record.
    # The references are in a list, so that Python counts, collects and frees them.
    cdef cnp.ndarray _number_fields, _numbers, _reference_fields
    cdef list _references

    def __init__(self, problem, list parts, list arrays, Py_ssize_t count):
        cdef uintptr_t field
        numbers, references = _fields(parts)
        slab, views = _slab(arrays, count)
        for field in references:
            _replace(<PyObject**> field, views)
        self._problem, self._parts, self._arrays = problem, parts, list(views.values())
        self._homes = np.arange(count) - 1

        numbers += [<uintptr_t> DATA_FIELD(view) for view in self._arrays]
        self._number_fields = np.array(numbers, np.uintp)
        first = np.array([(<uintptr_t*> <uintptr_t> at)[0] for at in numbers], np.uintp)
        self._numbers = np.tile(first, (count - 1, 1))
        starts = slab.strides[0] * np.arange(1, count, dtype=np.uintp)
        self._numbers[:, len(numbers) - len(views) :] += starts[:, None]

        self._reference_fields = np.array(references, np.uintp)
        held = [<object> (<PyObject**> <uintptr_t> at)[0] for at in references]
        self._references = held * (count - 1)

    def __len__(self):
        return len(self._homes)

    def __getitem__(self, Py_ssize_t i):
        if not 0 <= i < self._homes.shape[0]:
            raise IndexError(i)
        if i != self._current:
            self._move_to(i)
        return self._problem

    cdef void _move_to(self, Py_ssize_t i) noexcept:
        """The run that leaves takes over the record of the one that enters."""
        cdef cnp.npy_intp* homes = <cnp.npy_intp*> self._homes.data
        cdef Py_ssize_t home = homes[i], count = self._number_fields.shape[0]
        homes[self._current], self._current = home, i
        _exchange(self._number_fields, <char*> self._numbers.data + home * count * sizeof(void*))
        count = self._reference_fields.shape[0]
        _exchange(self._reference_fields, <char*> (LIST_ITEMS(self._references) + home * count))


cdef inline void _exchange(cnp.ndarray fields, char* record) noexcept:
    cdef void** field = <void**> fields.data
    cdef uintptr_t word
    cdef Py_ssize_t k
    for k in range(fields.shape[0]):
        memcpy(&word, field[k], sizeof(word))
        memcpy(field[k], record + k * sizeof(word), sizeof(word))
        memcpy(record + k * sizeof(word), &word, sizeof(word))


cdef tuple _fields(list parts):
    """The address of each word of the parts: those that hold numbers, and references."""
    cdef uintptr_t start, field
    numbers, references = [], []
    for part in parts:
        held, start = set(map(id, gc.get_referents(part))), <uintptr_t> <PyObject*> part
        for field in range(start + sizeof(PyObject), start + type(part).__basicsize__, sizeof(void*)):
            (references if (<uintptr_t*> field)[0] in held else numbers).append(field)
    return numbers, references


cdef tuple _slab(list arrays, Py_ssize_t count):
    """Rows that each hold a copy of the arrays; and by each array's id, its view of the first."""
    arrays = sorted(arrays, key=_bytes)  # the short ones, which every step reads, side by side
    slab, views, start = np.zeros((count, sum(map(_bytes, arrays))), np.uint8), {}, 0
    for array in arrays:
        columns = slab[:, start : start + array.nbytes]
        if (content := array.reshape(-1).view(np.uint8)).any():
            columns[:] = content
        views[id(array)] = columns[0].view(array.dtype).reshape(array.shape)
        start += _bytes(array)
    return slab, views


def _bytes(array):
    """Rounded up, so that the next array is aligned."""
    return -(-array.nbytes // 8) * 8


cdef _replace(PyObject** field, dict views):
    old = <object> field[0]
    if (view := views.get(id(old))) is not None:
        Py_INCREF(view)
        field[0] = <PyObject*> view
        Py_DECREF(old)
