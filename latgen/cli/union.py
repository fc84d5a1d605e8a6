"""latgen union"""

import argparse
from typing import Any

from latgen.cli import flags, lattice_files


def register(commands: Any) -> None:
    parser = flags.add_command(
        commands, "union", "join several systems' lattices, utterance by utterance", run
    )
    lattice_files.add_input(parser, several=True)
    flags.add_weights_flag(parser)
    lattice_files.add_output(parser, "-o", "--output", required=True)
    flags.add_frame_flag(parser)


def run(args: argparse.Namespace) -> int:
    from latgen.lattice.systems import joined_systems

    systems = [lattice_files.Input(args, path) for path in args.lattices]
    with lattice_files.chosen_output(args, *systems) as write:
        for lattice in joined_systems(systems, flags.chosen_weights(args)):
            write(lattice)
    return max(system.status for system in systems)
