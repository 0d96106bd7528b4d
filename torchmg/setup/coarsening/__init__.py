"""The methods that choose coarse sites and their starting weights. The families say which of them applies."""
