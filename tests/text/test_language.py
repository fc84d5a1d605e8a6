import pytest

from latgen.text.language import language_of_text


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
