"""The comparison of a device's kernels with the reference, before their first use and in `torchmg check`."""
