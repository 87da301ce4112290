cimport cython
from lmbroyden._vectors.space cimport Space

@cython.locals(
    variant=Py_ssize_t, first=Py_ssize_t, last=Py_ssize_t, block=Py_ssize_t, start=Py_ssize_t,
    stop=Py_ssize_t, cut=Py_ssize_t,
)
cpdef write_weights(Space space, out, Py_ssize_t seed=*)
