latgen_bundle: 3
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
  beam: 14.0
calibration: null
rescoring: null
rescore_lms:
- name: rescoring/1
  weight: 0.25
  interpolation: null
