"""Default settings. This module imports nothing, so that `latgen --help` can show them quickly."""

BEAM = 14.0
MAX_ACTIVE = 3000
LATTICE_BEAM = 7.0
SEARCH_MEGABYTES = 2000.0
TRANSDUCER_BEAM, TRANSDUCER_MAX_ACTIVE = 8.0, 16
ATTENTION_BEAM = 5  # hypotheses
ATTENTION_LM_SCALE, ATTENTION_WORD_PENALTY = 0.1, 0.0
DETERMINIZE_MEGABYTES = 100.0  # for one lattice
LATTICE_FORMATS = (
    "latgen",
    "slf",
    "kaldi",
    "kaldi-text",
    "kaldi-expanded",
    "kaldi-expanded-text",
    "openfst",
    "openfst-const",
    "openfst-text",
)
RESCORE_BEAM, RESCORE_HYPOTHESES, RESCORE_ORDER = 5.0, 32, 10
RESCORE_PATHS, RESCORE_MEGABYTES = 1000, 1000.0
POSTERIOR_SCALE = 0.7  # over the LM scale
MORPHEMES = "+morphemes+"  # as a `word_boundary`: labels are marked as in un+ +think+ +able
ROBUST_BEAM = 14.0
PHONE_LATTICE_BEAM = 9.0
HOTWORD_WEIGHT = 4.5  # in natural logs, for each word
ENDPOINT_SECONDS, UTTERANCE_SECONDS = 0.8, 30.0
STAGES = ("prepare", "train", "lm", "compile", "lstm", "tune", "decode", "score", "export")
