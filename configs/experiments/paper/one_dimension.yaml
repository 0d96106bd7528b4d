sites: 31
steps: 400
quick:
  sites: 7
  steps: 200
