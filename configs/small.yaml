# The shipped model: gated convolutions, 4.9 million weights, for two CPU cores and hours of speech.
network:
  front_channels: 32
  width: 256
  blocks: 8
  feed_forward: 768
  convolution_left: 5
  convolution_right: 3
  layer_drop: 0.05
training:
  epochs: 20
  batch_seconds: 70
  optimizer: muon
  learning_rate: 3.0e-3
  weight_decay: 0.1
  warmup_steps: 150
  decay_share: 0.6
  consistency: 0.2
lm:
  min_counts: [1, 1, 2, 2]
  packed: true
finetune:
  hours: 5
lstm:  # as in lstm-small.yaml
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
