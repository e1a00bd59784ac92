"""Stores of named arrays that are read on demand: HDF5, netCDF, Zarr and AnnData."""
