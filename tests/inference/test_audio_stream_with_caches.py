import numpy as np
import pytest

import latgen
from latgen.loading.onnx_folder import load_onnx_model
from tests.support import beeps
from tests.support.onnx_models import onnx_model


@pytest.fixture(scope="module")
def recognizer():
    model = load_onnx_model(onnx_model("streaming-zipformer-ctc"))
    return latgen.Recognizer(model, latgen.Decoder(latgen.compile_graph(tokens=model.tokens)))


def test_utterances_do_not_depend_on_the_chunks(recognizer):
    pause = np.zeros(3 * beeps.RATE, np.float32)
    samples = np.concatenate([beeps.speak("CAT BAT"), pause, beeps.speak("TAB AT")])
    results = []
    for size in (333, 9000, len(samples)):
        stream, heard = recognizer.stream(), []
        for first in range(0, len(samples), size):
            stream.feed(samples[first : first + size])
            heard += stream.take()
        assert [x.text for x in heard] == ["CAT BAT"]
        heard += stream.finish()
        assert stream.finish() == []
        results.append([[(word.text, word.start) for word in x.words] for x in heard])
    assert results[0] == results[1] == results[2]
    whole = recognizer.transcribe(samples, beeps.RATE)
    assert whole.text == "CAT BAT TAB AT"
    assert sum(results[0], []) == [(word.text, word.start) for word in whole.words]


def test_a_stream_with_no_audio(recognizer):
    assert recognizer.stream().finish() == []
