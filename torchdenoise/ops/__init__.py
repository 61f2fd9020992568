"""General tensor primitives: reference implementations in `name.py`, kernels in `name_kernel.py`.

`dims` is the number of spatial axes, which come last.
"""
