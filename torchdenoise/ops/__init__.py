"""General tensor primitives. `name.py` defines them, and `name_kernel.py` has their CPU kernels.

`dims` is the number of spatial axes, which come last.
"""
