side: 128
clusters: 6
modes: 40
skip: 4
quick:
  side: 48
  clusters: 3
  modes: 24
