"""The labels that agencies give to a row of totals."""

import re

_TOTAL = re.compile(
    r"(grand |sub-?)?(totals?|totale|totaal|totales|totalt)\b.*|sum|summe|suma|soma|gesamt(summe)?|insgesamt|zusammen"
    r"|overall|all|all (areas|regions|counties|districts|units)|.*\b(total|insgesamt)"
    r"|i alt|yhteensä|kokku|razem|ogółem|celkem|spolu|összesen|ukupno|skupaj|toplam|jumlah|tổng( số| cộng)?"
    r"|всего|итого|усього|всього|общо|σύνολο"
    r"|[総總总合] ?[数數計计]|計|총 ?계|합 ?계|계|รวม(ทั้งหมด|ทั้งสิ้น)?|कुल|المجموع|الإجمالي",
    re.IGNORECASE,
)


def is_total(label: str) -> bool:
    return _TOTAL.fullmatch(label) is not None
