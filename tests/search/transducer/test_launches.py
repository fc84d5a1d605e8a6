"""What the transducer search asks of a GPU: for each frame, and when a buffer fills."""

from tests.support.reference import World
from tests.support.schedules import roomy_buffers
from tests.support.transducers import Transducer

FRAMES_PER_WAIT = 16


def launches_and_waits(pretend, frames, utterances=3, **options):
    world = World.draw(2, num_words=12, num_letters=5)
    model = Transducer(world)
    decoder = model.decoder(world.compile(), "cuda", max_active=8, **options)
    batch = [model.frames(frames)] * utterances
    decoder([batch[0][:2]])  # The first call also prepares the graph.
    with pretend.counted() as counts:
        decoder(batch)
    return counts[pretend.LAUNCHES], counts[pretend.WAITS]


def test_a_gpu_takes_two_launches_a_frame_and_seldom_waits(pretend):
    with roomy_buffers():
        short, long = (launches_and_waits(pretend, frames) for frames in (32, 160))
        alone = launches_and_waits(pretend, 32, utterances=1)
    # A frame takes one launch to list the joiner's rows, and one to take the step.
    assert long[0] - short[0] == 2 * (160 - 32)
    assert long[1] - short[1] == (160 - 32) / FRAMES_PER_WAIT
    # Two more launches find that no frame is left, and trace back.
    assert short[0] == 2 * 32 + 2
    # Three more waits learn of that end, and fetch the counters and the lattices.
    assert short[1] == 32 / FRAMES_PER_WAIT + 3
    assert alone == short


def test_full_buffers_stop_a_gpu_only_once(pretend):
    """These flat scores keep far more LM states than speech does. With no lattice, only the
    search's own buffers fill, and the first stop must enlarge them for the whole utterance."""
    with roomy_buffers():
        launches, waits = launches_and_waits(pretend, 160, lattice_beam=0)
    stopped = launches_and_waits(pretend, 160, lattice_beam=0)
    # The GPU idles until the host's next wait, and a run's end takes two launches and two waits.
    assert 0 < stopped[0] - launches <= 2 * FRAMES_PER_WAIT + 2
    assert stopped[1] - waits <= 1 + 2
