latgen_bundle: 1
network:
  front_channels: 4
  width: 32
  blocks: 2
  feed_forward: 64
  macaron: false
  convolution_left: 5
  convolution_right: 3
  heads: 0
  attention_left: 64
  attention_right: 2
  dropout: 0.0
  layer_drop: 0.0
decoding:
  lm_scale: 1.0
  word_penalty: 0.0
calibration:
  posterior_scale: 0.78
  slope: 0.76
  bias: -0.33
rescoring:
  weight: 0.1
  interpolation: linear
  lm_scale: 0.99
  word_penalty: 0.5
  calibration:
    posterior_scale: 0.71
    slope: 0.74
    bias: -0.25
