"""The claims of hep-lat/9209021, measured."""

NAMES = ("relaxation_time", "work", "one_dimension", "ideal_kernel", "disorder", "ingredients")
