side: 161
eta: 1.0
discharges: 4
quick:
  side: 41
  discharges: 2
