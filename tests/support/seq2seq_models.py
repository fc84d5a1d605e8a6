"""Tiny encoder-decoder models of transformers' real classes, with random weights."""

import tokenizers
import torch
import transformers

WORDS = ["<s>", "<pad>", "</s>", "<unk>", *(f"▁{x}" for x in "abcdefgh"), "x", "y", ","]
_IDS = dict(vocab_size=len(WORDS), bos_token_id=0, pad_token_id=1, eos_token_id=2)
_SIZES = dict(encoder_layers=2, decoder_layers=2, encoder_ffn_dim=16, decoder_ffn_dim=16)
_HEADS = dict(encoder_attention_heads=2, decoder_attention_heads=2)
_CONVOLUTIONS = dict(conv_dim=(8,) * 7, num_conv_pos_embeddings=4, num_conv_pos_embedding_groups=2)


def _speech_to_text():
    config = transformers.Speech2TextConfig(d_model=16, conv_channels=16, **_IDS | _SIZES | _HEADS)
    model = transformers.Speech2TextForConditionalGeneration(config)
    return model, transformers.Speech2TextFeatureExtractor()


def _moonshine():
    config = transformers.MoonshineConfig(
        hidden_size=32,
        intermediate_size=16,
        encoder_num_hidden_layers=1,
        decoder_num_hidden_layers=2,
        encoder_num_attention_heads=2,
        decoder_num_attention_heads=2,
        **_IDS,
    )
    model = transformers.MoonshineForConditionalGeneration(config)
    return model, transformers.Wav2Vec2FeatureExtractor()


def _speech_encoder_decoder():
    encoder = transformers.Wav2Vec2Config(
        hidden_size=8,
        num_hidden_layers=1,
        num_attention_heads=2,
        intermediate_size=8,
        **_CONVOLUTIONS,
    )
    decoder = transformers.BartConfig(d_model=16, **_IDS | _SIZES | _HEADS)
    config = transformers.SpeechEncoderDecoderConfig.from_encoder_decoder_configs(encoder, decoder)
    return transformers.SpeechEncoderDecoderModel(config), transformers.Wav2Vec2FeatureExtractor()


def _speecht5():
    config = transformers.SpeechT5Config(hidden_size=16, **_IDS | _SIZES | _HEADS | _CONVOLUTIONS)
    return transformers.SpeechT5ForSpeechToText(config), transformers.SpeechT5FeatureExtractor()


MAKERS = {
    "speech_to_text": _speech_to_text,
    "moonshine": _moonshine,
    "speech-encoder-decoder": _speech_encoder_decoder,
    "speecht5": _speecht5,
}


def write_model(kind, folder):
    """Returns the model and its feature extractor."""
    torch.manual_seed(0)
    model, extractor = MAKERS[kind]()
    for weight in model.parameters():  # the usual small weights would repeat one token
        if weight.dim() == 2:
            weight.data.normal_(std=0.5)
            if len(weight) == len(WORDS):
                weight.data[2] = 0  # so that a text seldom ends at once
    model.generation_config = transformers.GenerationConfig(
        decoder_start_token_id=0,
        eos_token_id=2,
        pad_token_id=1,
        suppress_tokens=[0, 1, 3, 5, 14],
        begin_suppress_tokens=[2],
        no_repeat_ngram_size=2,
    )
    tokenizer = tokenizers.Tokenizer(tokenizers.models.Unigram([(x, -1.0) for x in WORDS], 3))
    tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.Metaspace()
    tokenizer.decoder = tokenizers.decoders.Metaspace()
    for part in model, extractor, transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer):
        part.save_pretrained(folder)
    return model.eval(), extractor
