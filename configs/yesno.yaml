# Just enough to learn two words.
network:
  front_channels: 4
  width: 32
  blocks: 2
  feed_forward: 64
training:
  epochs: 25
  batch_seconds: 12
  optimizer: adamw
  learning_rate: 6.0e-3
  warmup_steps: 10
  consistency: 0
  averaging: 0.9
augmentation:
  time_mask_share: 0.05
  time_mask_frames: 5
  frequency_mask_bins: 8
lm:
  min_counts: [1, 1]
  packed: true
