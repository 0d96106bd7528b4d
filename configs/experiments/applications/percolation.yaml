side: 192
clusters: 12
modes: 60
skip: 10
quick:
  side: 48
  clusters: 3
  modes: 24
  skip: 4
