# The shipped LSTM: 13 million weights, for a CPU core and 20 million words.
network:
  words: 40000
  classes: 200
  projection: 256
  hidden: 640
training:
  epochs: 2
  batch_rows: 96
  row_words: 64
  optimizer: muon
  learning_rate: 5.0e-3
  weight_decay: 0.08
  warmup_steps: 100
  decay_share: 0.8
