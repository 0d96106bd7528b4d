side: 128
modes: 4
quick:
  side: 16
