"""The same table, however it was saved; a clear stop where it is ambiguous; and never a crash."""

import datetime
import io
import random
import zipfile
from contextlib import suppress

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pulsevax import InputError
from pulsevax.formats import grids
from pulsevax.formats.arrays import read_array
from pulsevax.formats.campaigns import read_campaigns
from pulsevax.formats.contacts import read_contacts
from pulsevax.formats.series import read_series
from pulsevax.formats.tables import open_table, read_table
from pulsevax.model.dates import model_date, model_time
from pulsevax.model.definition import Calendar, Index

CLEAN = "date,town,cases\n2021-03-14,São Tomé,1234.5\n2021-04-02,Leeds,\n2021-11-30,Leeds,0.25\n"
DATES = [datetime.datetime(2021, 3, 14), datetime.datetime(2021, 4, 2), datetime.datetime(2021, 11, 30)]
EXPECTED = DATES, ["São Tomé", "Leeds", "Leeds"], [1234.5, None, 0.25]


def contents(table):
    return [moment.start for moment in table.dates("date")], table.texts("town"), table.numbers("cases")


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def dated(*spellings):
    text = CLEAN
    for date, spelling in zip(DATES, spellings, strict=True):
        text = text.replace(str(date.date()), spelling)
    return text


@pytest.mark.parametrize(
    "saved",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        "sep=|\n" + CLEAN.replace(",", "|"),
        CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
        CLEAN.replace("1234.5", "1\u202f234.5").replace("Leeds,\n", "Leeds,N/A\n"),
        CLEAN.replace("1234.5", '"1,234.5"').replace("São Tomé", '"São\nTomé"'),
        "Weekly cases\nSource:,ministry\n\n" + CLEAN.replace("date,town", " DATE , Town") + "\nTotal,,9\nNote: late\n",
        "".join(f",{line},,\n,,,,\n" for line in CLEAN.splitlines()),
        dated("14/03/2021", "2/4/2021", "30/11/2021"),
        dated("3/14/21", "4/2/21", "11/30/21"),
        dated("14 mars 2021", '"April 2nd, 2021"', "30-Nov-21"),
        dated("44269", "20210402", "2021-11-30T00:00:00Z"),
        workbook(
            notes=[["About this file"]], data=[["Cases"], [], ["date", "town", "cases"], *zip(*EXPECTED, strict=True)]
        ),
    ],
    ids=lambda _: "",
)
def test_every_way_of_saving_gives_the_same_table(saved):
    assert contents(read_table(saved.encode() if isinstance(saved, str) else saved, "f", {})) == EXPECTED


def test_paths_and_data_frames(tmp_path):
    (path := tmp_path / "f.csv").write_text(CLEAN, encoding="utf-8")
    assert contents(open_table(path)) == contents(open_table(pd.read_csv(path, parse_dates=["date"]))) == EXPECTED
    assert open_table(path).where({"Town": "sao tome"}).numbers("cases") == [1234.5]


@pytest.mark.parametrize(
    ("text", "read", "option", "value"),
    [
        ("a;b\n1.234;5\n", lambda table: table.numbers("a"), {"decimal": ","}, 1234),
        ('a,b\n"1,234",5\n', lambda table: table.numbers("a"), {"decimal": ","}, 1.234),
        ("a,b\n01/02/2024,5\n", lambda table: [table.dates("a")[0].start.month], {"dates": "dmy"}, 2),
    ],
)
def test_ambiguity_names_the_cell_and_the_option(text, read, option, value):
    with pytest.raises(InputError, match=rf"(?s)f, row 2, column 'a'.*{next(iter(option))}="):
        read(read_table(text.encode(), "f", {}))
    assert read(read_table(text.encode(), "f", option)) == [value]


@pytest.mark.parametrize(
    "data",
    [b"", b"a,b\n", b'a,b\n"1,2\n3,4\n', b"a,b\n1,2,5\n", b"a,b\n5%,1\n7,1\n", b"a,a\n1,2\n", b"PK\x03\x04 no"],
)
def test_damage_is_refused(data):
    with pytest.raises(InputError):
        read_table(data, "f", {}).numbers("a")


def test_a_workbook_with_two_tables_needs_a_choice():
    data = workbook(one=[["a"], [1]], two=[["a"], [2]])
    with pytest.raises(InputError, match="sheet="):
        read_table(data, "f", {})
    assert read_table(data, "f", {"sheet": "Two"}).numbers("a") == [2]


def test_limits_apply_to_what_a_workbook_unpacks_to(monkeypatch):
    monkeypatch.setattr(grids, "MOST_BYTES", 100_000)
    monkeypatch.setattr(grids, "MOST_CELLS", 1000)
    padded = io.BytesIO(workbook(one=[["a"], [1]]))
    with zipfile.ZipFile(padded, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", " " * 200_000)
    for data in (padded.getvalue(), workbook(one=[["a"], {"XFD": 1}])):
        with pytest.raises(InputError) as caught:
            read_table(data, "f", {})
        assert caught.value.code == "too-large"


DAYS = st.dates(datetime.date(1900, 1, 1), datetime.date(2100, 1, 1))


@given(DAYS, DAYS, st.sampled_from(["days", "weeks", "months", "years"]))
def test_dates_and_times_are_inverses(start, date, unit):
    calendar = Calendar(unit, start)
    assert model_date(model_time(date, calendar), calendar) == date


def test_anniversaries_are_whole_numbers():
    assert model_time(datetime.date(2021, 7, 1), Calendar("years", datetime.date(2000, 7, 1))) == 21


AGE, CALENDAR = Index("age", ("0-4", "5+")), Calendar("years", datetime.date(2000, 1, 1))
READERS = (
    lambda fetch, options: read_array(fetch, "f", options, [AGE]),
    lambda fetch, options: read_array(fetch, "f", options, [AGE, AGE]),
    lambda fetch, options: read_contacts(fetch, "f", options, AGE),
    lambda fetch, options: read_series(fetch, "f", options, CALENDAR),
    lambda fetch, options: read_campaigns(fetch, "f", options, CALENDAR),
)
SEEDS = (
    CLEAN,
    "age,0-4,5+\n0-4,1,2\n5+,3,4\n",
    "0-1,500\n2-4,700\n5+,9000\n",
    "1,2\n3,4\n",
    "a,b,x\n0-4,0-4,1\n0-4,5+,1\n5+,0-4,1\n5+,5+,1\n",
    "country,2000,2001,2002\nChad,1,2,3\n",
    "year,jan,feb,mar\n2001,1,2,3\n",
    "t,min age,max age,coverage\n1,0,4,0.9\n",
    "date,ages,coverage,extent,target population\n2003-04-21,9-59 M,95,National,900\n2004,<5 Y,80,Subnational,70\n",
)
PIECES = (*',;\t\n\n"%-.+<# 0019', "", "", "", "NA", "1e999", "1e308", "9999", "\0", "é", "٣", "²", "Nov-23", "1/2/03")
ROUNDS = 1000
NAMES = ("sheet", "header", "separator", "decimal", "encoding", "column", "time", "scale", "ages", "population", "x")
VALUES = (0.0, 1.0, 2.0, -1.0, 1e308, "", ",", "1", "f", "hex", "date", "]")


def test_mangled_files_give_a_result_or_an_input_error():
    rng, results = random.Random(0), 0
    for _ in range(ROUNDS):
        text = rng.choice(SEEDS)
        for _ in range(rng.randrange(5)):
            at = rng.randrange(len(text) + 1)
            text = text[:at] + rng.choice(PIECES) + text[at + rng.choice((0, 1, 1, 2, 9)) :]
        options = {rng.choice(NAMES): rng.choice(VALUES)} if rng.random() < 0.3 else {}
        for reader in READERS:
            with suppress(InputError):
                results += bool(reader(lambda _, text=text: text.encode(), options))
    assert results > ROUNDS / 5
