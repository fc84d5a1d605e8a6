"""The predictors and joiners of exported transducers, as `TransducerModel` describes them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from latgen.acoustic.onnx.session import Session
from latgen.errors import InputError

State = tuple[Tensor, ...]

_STATE_BATCH_AXIS = 1  # an LSTM's states are [layers, n, hidden]


class _Part(nn.Module):
    """A file that takes a batch, with an input for each of `batch_axes`."""

    runs_through_host = True  # so a search on a GPU waits for each call, and must not pad it

    def __init__(self, session: Session, batch_axes: Sequence[int], role: str) -> None:
        super().__init__()
        shapes = session.input_shapes
        if len(shapes) != len(batch_axes):
            cause = f"takes {', '.join(session.input_names)}, so it is not {role}"
            raise InputError(cause, session.path)
        self.session, self._batch_axes = session, batch_axes
        self._takes_one_row = any(
            shape[axis : axis + 1] == [1] for shape, axis in zip(shapes, batch_axes, strict=True)
        )

    def _run(self, inputs: Sequence[np.ndarray], states: int = 0) -> list[np.ndarray]:
        """The first output, and the last `states` of them."""
        if not self._takes_one_row:
            outputs = self.session.run(inputs)
            return [outputs[0], *outputs[len(outputs) - states :]]
        # Some exports fix the batch size of an input, such as the second state of NeMo's LSTM.
        rows = [
            np.split(array, len(inputs[0]), axis)
            for array, axis in zip(inputs, self._batch_axes, strict=True)
        ]
        results = [self.session.run(row) for row in zip(*rows, strict=True)]
        return [
            np.concatenate([result[0] for result in results]),
            *(
                np.concatenate([result[i] for result in results], _STATE_BATCH_AXIS)
                for i in range(-states, 0)
            ),
        ]


class StatelessPredictor(_Part):
    """icefall's decoder, which ends in the joiner's projection."""

    def __init__(self, session: Session) -> None:
        super().__init__(session, [0], "the decoder of a Zipformer")

    def forward(self, contexts: Tensor) -> Tensor:
        return self.session.tensor(self._run([_array(contexts)])[0])


class Joiner(_Part):
    """NeMo's takes [n, width, 1] where icefall's takes [n, width]."""

    def __init__(self, session: Session) -> None:
        super().__init__(session, [0, 0], "a joiner")
        self._has_time_axis = len(session.input_shapes[0]) == 3

    def forward(self, frames: Tensor, rows: Tensor) -> Tensor:
        inputs = [_array(frames), _array(rows)]
        if self._has_time_axis:
            inputs = [array[:, :, None] for array in inputs]
        return self.session.tensor(self._run(inputs)[0].reshape(len(frames), -1))


class _RecurrentPart(_Part):
    """Its last inputs are tokens [n, 1], their lengths [n], and an LSTM's two states."""

    def __init__(self, session: Session, first_inputs: int, role: str) -> None:
        batch_axes = [0] * (first_inputs + 2) + [_STATE_BATCH_AXIS] * 2
        super().__init__(session, batch_axes, role)
        shapes = session.input_shapes[-2:]
        if any(len(shape) != 3 or None in shape[::2] for shape in shapes):
            raise InputError("does not say the sizes of its LSTM's states", session.path)
        self._state_shapes = [session.zeros(i).shape[::2] for i in (-2, -1)]  # (layers, hidden)

    def _start_state(self, count: int) -> State:
        device = self.session.device
        return tuple(torch.zeros(count, *shape, device=device) for shape in self._state_shapes)

    def _step(self, first: list[np.ndarray], tokens: Tensor, state: State) -> list[np.ndarray]:
        """The output as [n, size], and the next states with the batch first."""
        lengths = np.ones(len(tokens), np.int32)
        states = [_array(part).swapaxes(0, 1) for part in state]
        output, *states = self._run([*first, _array(tokens)[:, None], lengths, *states], len(state))
        return [output.reshape(len(tokens), -1), *(part.swapaxes(0, 1) for part in states)]


class RecurrentPredictor(_RecurrentPart):
    """NeMo's decoder in a file of its own."""

    def __init__(self, session: Session) -> None:
        super().__init__(session, 0, "the decoder of a NeMo transducer")

    def forward(self, tokens: Tensor, state: State | None) -> tuple[Tensor, State]:
        outputs = self._step([], tokens, state or self._start_state(len(tokens)))
        rows, *states = map(self.session.tensor, outputs)
        return rows, tuple(states)


class DecoderJoint(_RecurrentPart):
    """NeMo's decoder and joiner in one file, which gives no output between them. So a predictor's
    row holds a token and the state before it, and `join` runs the whole file on that."""

    def __init__(self, session: Session, encoder_width: int) -> None:
        super().__init__(session, 1, "the decoder and joiner of a NeMo transducer")
        self._encoder_width = encoder_width

    def forward(self, tokens: Tensor, state: State | None) -> tuple[Tensor, State]:
        state = state or self._start_state(len(tokens))
        any_frames = np.zeros((len(tokens), self._encoder_width, 1), np.float32)
        _, *states = self._step([any_frames], tokens, state)
        rows = torch.cat([tokens[:, None].float(), *(part.flatten(1) for part in state)], 1)
        return rows, tuple(map(self.session.tensor, states))

    def join(self, frames: Tensor, rows: Tensor) -> Tensor:
        sizes = [layers * hidden for layers, hidden in self._state_shapes]
        state = tuple(
            part.unflatten(1, shape)
            for part, shape in zip(rows[:, 1:].split(sizes, 1), self._state_shapes, strict=True)
        )
        return self.session.tensor(self._step([_array(frames)[:, :, None]], rows[:, 0], state)[0])


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()
