from importlib.util import find_spec

# Zarr 3 needs Python 3.11. Every other module must import, so that its examples run.
collect_ignore = [] if find_spec("zarr") else ["torch_polar/codec/zarr.py"]
