"""What every other package needs of its process: devices, memory, checks of input, forks and torch's transforms."""
