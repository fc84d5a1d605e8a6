# An LSTM for GPUs and hundreds of millions of words: 170 million weights.
network:
  words: 200000
  classes: 500
  projection: 512
  hidden: 2048
  layers: 2
  dropout: 0.05
training:
  epochs: 3
  batch_rows: 256
  row_words: 96
  optimizer: muon
  learning_rate: 2.0e-3
  weight_decay: 0.05
  warmup_steps: 1000
  decay_share: 0.8
