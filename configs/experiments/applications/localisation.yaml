side: 128
modes: 4
disorders: [0, 0.1, 0.25, 0.5, 1, 2, 4]
shown: [0.25, 1, 4]
quick:
  side: 24
  disorders: [0, 1, 4]
  shown: [1]
