# A Conformer of 74 million weights for all of LibriSpeech, on four to eight GPUs. These are usual
# settings for that task; nobody has trained this config to the end yet.
network:
  front_channels: 64
  width: 512
  blocks: 12
  feed_forward: 2048
  macaron: true
  heads: 8
  attention_left: 128
  attention_right: 2
  convolution_left: 13
  convolution_right: 1
  dropout: 0.1
training:
  epochs: 40
  batch_seconds: 400
  optimizer: adamw
  learning_rate: 1.0e-3
  weight_decay: 0.05
  warmup_steps: 5000
  consistency: 0.2
  averaging: 0.9995
  loader_workers: 4
  checkpoint_minutes: 20
augmentation:
  frequency_mask_bins: 27
  time_mask_share: 0.35
  time_mask_frames: 50
lm:
  min_counts: [1, 2, 2, 3]
lstm:  # as in lstm-large.yaml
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
