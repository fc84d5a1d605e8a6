latgen_bundle: 3
source:
  model: acoustic
  tokens: null
  blank: null
  sample_rate: null
  language: null
attention:
  prompt: ''
decoding:
  lm_scale: 0.1
  word_penalty: 0.0
  beam: 3
calibration: null
rescoring: null
