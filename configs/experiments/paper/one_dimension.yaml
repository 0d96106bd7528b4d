sites: 32
steps: 400
quick:
  sites: 8
  steps: 400
