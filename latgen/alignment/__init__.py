"""Aligns prose with a recording, though neither need match the other in full.

| File | Step |
|---|---|
| `spellings` | Each written word becomes the sequences of tokens that may say it |
| `frames` | The model's scores become costs, and its greedy tokens are listed |
| `band` | In long audio, runs of greedy tokens that match the text limit the search |
| `viterbi` | The best path, which may skip words and pass over speech |
| `boundaries` | The path's spikes are widened to cover their sound |
| `aligner` | Runs these steps |
"""
