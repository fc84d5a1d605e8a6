import numpy as np

from latgen.training.tying import chain_states, tie_states


def test_states_are_split_by_the_context_that_changes_their_sound():
    """Phone 1 sounds different after the phones 2 and 3, which sound alike. Nothing else varies."""
    means = np.zeros((4, 4, 4, 1, 1)) + np.array([0, 5, 20, 21])[:, None, None, None]
    means[2:, 1] += 3
    table = tie_states(100 * np.concatenate([np.ones_like(means), means], 4), 5, [0])[..., 0]
    assert [len(np.unique(table[:, phone])) for phone in range(4)] == [1, 2, 1, 1]
    assert (table[:, 1] == table[0, 1, 0]).all(1).tolist() == [True, True, False, False]


def test_a_phone_lasts_until_the_next_unless_a_pause_comes():
    states = chain_states(np.array([[1, 1, 2], [2, 3, 4]]), 10, silence=0, pause=2)
    assert states[:, 1].tolist() == [0, 1, 1, 2, 2, 0, 0, 0, 0, 0]
    assert states[1:4].tolist() == [[0, 1, 2, 0], [0, 1, 2, 1], [1, 2, 0, 0]]
