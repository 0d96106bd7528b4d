side: 48
steps: 150
quick:
  side: 12
  steps: 60
