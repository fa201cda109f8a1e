import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import caught

import mixbayes as mb

TABLE = pd.DataFrame(
    {
        "site": ["Zürich", "None", "São Paulo, SP", "Zürich"],
        "dose": [1.5, np.nan, -0.25, 1234.5],
        "visit": [1, 2, 3, 4],
    }
)
CLEAN = TABLE.to_csv(index=False, lineterminator="\n")
EUROPEAN = TABLE.to_csv(index=False, lineterminator="\n", sep=";", decimal=",")


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return caught(mb.read_table, tmp_path / name, **options)

    return read


@pytest.mark.parametrize(
    ("content", "guess"),
    [
        (CLEAN, ""),
        (CLEAN.encode("utf-8-sig"), ""),
        (CLEAN.encode("utf-16"), ""),
        (CLEAN.encode("utf-16-be"), "UTF-16"),
        (CLEAN.encode("cp1252"), "Windows-1252"),
        (gzip.compress(CLEAN.encode()), ""),
        (CLEAN.replace("\n", "\r"), ""),
        (CLEAN.replace("\n", "\r\n\r\n") + ",,\n", ""),
        (CLEAN.replace("\n", ",,\n"), ""),
        (TABLE.to_csv(index=False, sep="\t"), ""),
        (EUROPEAN, "semicolons; decimal commas"),
        (EUROPEAN.replace("1234,5", "1.234,5"), "decimal commas"),
        ("sep=;\n" + EUROPEAN, "decimal commas"),
        (EUROPEAN.replace(";", " ;\u00a0 "), "semicolons"),
        ("Trial 7, exported today\n\n" + CLEAN, "header is on line 3"),
        ("Trial 7;;\n" + EUROPEAN + "Source: our own\n", "notes"),
        (CLEAN.replace("-0.25", "\u22120.25"), ""),
        (CLEAN.replace("-0.25", "\uff0d\uff10\uff0e\uff12\uff15"), ""),
        (CLEAN.replace("None", "\x1b[31mNone\x1b[0m"), ""),
        (f"```csv\n{CLEAN}```\n", ""),
        *((CLEAN.replace(",,", f",{gap},"), "") for gap in ("NA", ".", "#N/A")),
        (CLEAN.replace(",,", ",#DIV/0!,"), "means missing"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_text_files_give_the_clean_table(read, content, guess):
    table, messages = read(content)
    pd.testing.assert_frame_equal(table, TABLE)
    assert guess in messages if guess else not messages


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n1,234;1\n2,500;2\n", r"'1,234' \(line 2, column 'a'\).*Give decimal"),
        ("a;b\n1.234;1\n17;2\n", "Give decimal"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3 has 3 cells"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", "line 4 has 2 cells"),
        ('a,b\n1,"2\n3,4\n', "quotes"),
        ("a,a\n1,2\n", "'a' twice"),
        ("1,2\n3,4\n", "should name the columns"),
        ("id,x\na,1\nb,2\nTotal,3\n", "totals"),
        ("", "no header"),
        ("a,b\nx,1\ny\0,2\n", "line 3 has a NUL"),
        ("a,b\nZürich,1\n".encode() + b"Z\xfcrich,2\n", "line 3 has a byte"),
        (bytes(range(256)), "encoding|not a text file"),
        (b"PK\x03\x04 and so on", "damaged"),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused(read, content, message):
    with pytest.raises(mb.InputError, match=message):
        read(content)


def test_arguments_settle_what_cannot_be_guessed(read):
    assert read("a;b\n1,234;1\n", decimal=",")[0].a[0] == 1.234
    assert read("a;b\n1,234;1\n", decimal=".")[0].a[0] == 1234
    assert read("a,b\nŁódź,1\n".encode("cp1250"), encoding="cp1250")[0].a[0] == "Łódź"
    assert list(read("x,y\na,b\n1,2\n", skip=1)[0]) == ["a", "b"]


def test_identifiers_are_never_merged(read):
    table, _ = read("a,b,c\n7,90071992547409931,1.1\n007,90071992547409932,1.10\n")
    assert table.a.nunique() == table.b.nunique() == 2


def test_labels_that_nearly_agree_are_named(read):
    table, messages = read("a,b\nNew York,1\nNew\tYork,2\nnewyork,3\nBoston,4\n")
    assert table.a.nunique() == 4
    assert "'newyork' in 'a' differ only in case or spaces" in messages


@pytest.mark.parametrize("odd", ["A1.", "\uff21\uff11", "a 1\u3002"])
def test_a_final_period_or_wide_characters_are_named(read, odd):
    table = pd.DataFrame({"a": ["A1", odd, "A.1", "A2"], "b": range(4)})
    for content in (table.to_csv(index=False), table.astype({"a": "category"}).to_parquet()):
        found, messages = read(content)
        assert list(found.a) == list(table.a)
        assert f"'A1', {odd!r} in 'a' differ only in" in messages
        assert "A.1" not in messages


def zipped(files):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


def test_an_archive_of_one_file_is_read(read, tmp_path):
    TABLE.to_excel(tmp_path / "t.xlsx", index=False)
    TABLE.to_stata(tmp_path / "t.dta", write_index=False, version=114)
    for content in (
        zipped({"study/": "", "study/t.csv": CLEAN, "__MACOSX/study/._t.csv": "\0"}),
        *(zipped({name: (tmp_path / name).read_bytes()}) for name in ("t.xlsx", "t.dta")),
        bz2.compress(CLEAN.encode()),
        lzma.compress(TABLE.to_parquet()),
    ):
        pd.testing.assert_frame_equal(read(content, "data.zip")[0], TABLE, check_dtype=False)
    assert read(zipped({"t.csv": "a;b\n1,234;1\n"}), decimal=",")[0].a[0] == 1.234


def test_other_archives_are_named(read, tmp_path):
    TABLE.to_csv(tmp_path / "t.tar.gz")
    for content, message in [
        (zipped({"a.csv": CLEAN, "b.csv": CLEAN}), "archive holds 'a.csv', 'b.csv'"),
        (zipped({}), "archive holds no file"),
        (zipped({"a.zip": zipped({"a.csv": CLEAN})}), "within an archive"),
        ((tmp_path / "t.tar.gz").read_bytes(), "a tar, .* Unpack"),
    ]:
        with pytest.raises(mb.InputError, match=message):
            read(content)


def test_excel_with_a_title_and_several_sheets(tmp_path):
    table = TABLE.assign(exact=[1.234, 2.5, 1e-9, 0.1 + 0.7])
    with pd.ExcelWriter(tmp_path / "data.xlsx") as book:
        pd.DataFrame(["Read me"]).to_excel(book, sheet_name="Notes", index=False, header=False)
        table.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        book.sheets["Data"]["A1"] = "Trial 7"
    found, messages = caught(mb.read_table, tmp_path / "data.xlsx")
    pd.testing.assert_frame_equal(found, table, rtol=1e-15)
    assert "sheet 'Data'" in messages
    with pytest.raises(mb.InputError, match="no sheet 'Date'"):
        mb.read_table(tmp_path / "data.xlsx", sheet="Date")


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("data.parquet", lambda table, path: table.to_parquet(path)),
        ("data.dta", lambda table, path: table.to_stata(path, write_index=False, version=118)),
        ("data.sav", pyreadstat.write_sav),
        ("data.xpt", pyreadstat.write_xport),
    ],
)
def test_typed_formats(tmp_path, name, write):
    write(TABLE, str(tmp_path / name))
    pd.testing.assert_frame_equal(mb.read_table(tmp_path / name), TABLE, check_dtype=False)


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_value_labels_make_a_factor_only_if_they_cover_the_column(tmp_path, suffix):
    labels, path = (
        {"visit": {1: "z", 2: "y", 3: "x", 4: "w"}, "age": {99: "refused"}},
        tmp_path / f"data.{suffix}",
    )
    getattr(pyreadstat, f"write_{suffix}")(
        TABLE.assign(age=[30, 99, 41, 52]), str(path), variable_value_labels=labels
    )
    table, messages = caught(mb.read_table, path)
    assert list(table.visit.cat.categories) == ["z", "y", "x", "w"]
    assert list(table.age) == [30, 99, 41, 52]
    assert "refused" in messages


def test_a_spreadsheets_numbers_among_words_keep_their_spelling(tmp_path):
    table = pd.DataFrame({"dose": [0.5, "placebo", 1e-7, 2, "0.5"], 0.25: [1.234, 2, 3, 4, 5]})
    table.to_excel(tmp_path / "data.xlsx", index=False)
    assert mb.read_table(tmp_path / "data.xlsx").to_dict("list") == {
        "dose": ["0.5", "placebo", "1e-07", "2", "0.5"],
        "0.25": [1.234, 2, 3, 4, 5],
    }


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("学校,成绩\n北京第一中学,81\n上海实验学校,77\n", "gb18030"),
        ("sex,y\n男,81\n女,77\n", "gb18030"),
        ("学校,成績\n東京の高校,81\nさくら学園,77\n", "cp932"),
        ("sex,y\n男,81\n女,77\n", "cp932"),
        ("学校,成績\n東京の高校,81\nさくら学園,77\n", "euc_jp"),
        ("학교,성적\n서울고등학교,81\n부산중학교,77\n", "cp949"),
        ("學校,成績\n台北第一中學,81\n高雄實驗學校,77\n", "big5"),
    ],
)
def test_an_east_asian_encoding_is_named(read, text, encoding):
    with pytest.raises(mb.InputError, match=f"likely .*'{encoding}'"):
        read(text.encode(encoding))
    assert (
        read(text.encode(encoding), encoding=encoding)[0].to_csv(index=False, lineterminator="\n")
        == text
    )


@pytest.mark.parametrize(
    "word",
    ["°C", "µg", "Größe", "AÇÃO", "l\u2019eau", "Jyväskylää", "£", "±½", "Åå", "«é»", "Šmíd"],
)
def test_western_text_is_not_taken_for_east_asian(read, word):
    assert read(f"a,b\n{word},1\nx,2\n".encode("cp1252"))[0].a[0] == word


@pytest.mark.parametrize("suffix", ["xpt", "dta", "sav"])
def test_old_encodings_in_statistical_files(tmp_path, read, suffix):
    write = getattr(pyreadstat, f"write_{suffix.replace('xpt', 'xport')}")
    write(pd.DataFrame({"site": ["Zurich", "Bern"], "y": [1.0, 2.0]}), str(tmp_path / "clean"))
    clean, name = (tmp_path / "clean").read_bytes(), f"data.{suffix}"
    table, messages = read(clean.replace(b"Zurich", b"Z\xfcrich"), name)
    assert list(table.site) == ["Zürich", "Bern"]
    assert "Windows-1252" in messages
    chinese = clean.replace(b"Zurich", "北京市".encode("gbk"))
    with pytest.raises(mb.InputError, match="gb18030"):
        read(chinese, name)
    assert read(chinese, name, encoding="gbk")[0].site[0] == "北京市"
