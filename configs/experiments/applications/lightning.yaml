side: 111
eta: 1.0
discharges: 4
quick:
  side: 37
  discharges: 2
