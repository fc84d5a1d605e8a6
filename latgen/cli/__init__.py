"""The `latgen` command. Modules here import torch only inside `run`, to keep `--help` quick."""
