"""Between text and tokens: token lists, lexicons, spelling and pronunciation.

| To | Call |
|---|---|
| Ask about a graph's words, spell a new one or write one | `vocabulary.Vocabulary` |
| Learn how a model writes | `Tokens`: its `word_boundary`, `pieces` and `are_written` |
| Join tokens into words, with their places | `joining.join_tokens` |
| Compare words in any case | `latgen.lm.word_forms.fold_case`, which LMs need too |
| Find the default scales | `kinds.defaults_for` |
"""
