import pytest

from latgen.text.language import (
    language_of_list,
    language_of_text,
    number_language_of_list,
    number_language_of_text,
)
from latgen.text.normalization import Normalizer


@pytest.mark.parametrize(
    ("text", "language"),
    [
        ("Order 25 pizzas for 5 people.", "english"),
        ("ENTER SIX TWO FOUR\nP I T T S B U R G H\nRUBOUT G M E F", "english"),
        ("The patient takes metoprolol, lisinopril and atorvastatin for dyslipidemia.", "english"),
        ("Saya membeli 25 buku di pasar dan ada 5 yang baru.", "other"),
        ("Der Hund ist im Garten, und die Katze hat 25 Mäuse.", "other"),
        ("Ik heb 25 boeken of kranten, en dat was het.", "other"),
        ("Il y a 25 livres sur la table de mon ami.", "other"),
        ("Tengo 25 libros en la casa de mi madre.", "other"),
        ("Nina vitabu 25 na kalamu 5.", "other"),
        ("北京有25个区", "other"),
        ("25, 30", None),
    ],
)
def test_the_language_of_a_text(text, language):
    assert language_of_text(text) == language


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("Wir haben 12 Äpfel gekauft. Das ist nicht viel, und die Kinder sind schon da.", "de"),
        ("Nous avons 25 livres sur la table, mais elle ne les aime pas.", "fr"),
        ("У меня есть 25 книг, и я их очень люблю, когда он тут.", "ru"),
        ("У мяне ёсць 25 кніг, і я іх вельмі люблю, а ты не.", None),  # Belarusian
        ("Ek het 25 boeke en ek lees hulle graag.", None),  # Afrikaans, which num2words lacks
        ("Saya membeli 25 buku di pasar dan ada 5 yang baru.", None),  # Indonesian or Malay
        ("Il a 5 chats et un chien.", None),
        ("北京有25个区", None),
        ("Order 25 Tintorets today", "en"),
        ("Kubernetes 12 nginx", "en"),  # the default
    ],
)
def test_the_language_of_its_numbers(text, code):
    assert number_language_of_text(text, "en") == code


def test_a_few_english_words_do_not_make_a_vocabulary_english():
    words = {"the", "twenty", "hundred", *map(str, range(1000))}
    assert language_of_list(words) == "english"
    words |= {"dreizehn", "vierzehn", "fünfzehn", "dreißig", "vierzig", "fünfzig"}
    assert (language_of_list(words), number_language_of_list(words)) == ("other", "de")


@pytest.mark.parametrize(
    ("code", "text", "said"),
    [
        ("de", "12 Äpfel, 1.000 (1984)", "zwölf äpfel eintausend neunzehnhundertvierundachtzig"),
        ("de", "3,5 St 007 am 3.", "3 5 st 007 am 3"),
        ("fr", "80 ou 2 500", "quatre vingts ou 2 500"),
    ],
)
def test_numbers_in_other_languages(code, text, said):
    assert list(Normalizer(language=code).spoken_sentences(text)) == [said.split()]
