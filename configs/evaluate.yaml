# For `latgen evaluate`. Paths count from the folder that it runs in. Only `sets` is required.
sets:
  sample: samples # a folder of audio, a Kaldi data folder or a lhotse manifest
output: exp/evaluation
model: default
first_pass:
  beam: 12
rescoring:
  enabled: true
consensus: false
scoring:
  shown: 50
batch_seconds: 300
device: cpu
