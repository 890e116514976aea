"""Labels, times, alignment and scaling: pandas and xarray in and out."""
