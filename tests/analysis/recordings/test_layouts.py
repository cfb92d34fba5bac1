import os

import pytest

from gateway.analysis.recordings import ReadOptions, RecordingError, read_frequency

T0 = 1_718_625_600  # 2024-06-17T12:00:00Z
A, B, C = (f"2024-06-17 12:00:0{second}" for second in range(3))
ROWS = f"{A},49.95\n{B},50.0\n{C},50.125\n"
PLAIN = "Time,Value\n" + ROWS
EXPECTED = [(T0, 49.95, 1), (T0 + 1, 50.0, 1), (T0 + 2, 50.125, 1)]

LAYOUTS = {
    "fingrid": PLAIN,
    "fingrid open data": '"datasetId";"startTime";"endTime";"value"\n'
    + "".join(
        f'177;"2024-06-17T12:00:0{i}.000Z";"2024-06-17T12:00:0{i + 1}.000Z";{hz}\n'
        for i, hz in enumerate((49.95, 50, 50.125))
    ),
    "elexon": "HDR,SYSTEM FREQUENCY DATA\nFREQ,20240617120000,49.950\n"
    "FREQ,20240617120001,50.000\nFREQ,20240617120002,50.125\nFTR,3",
    "neso": "dtm,f\n" + ROWS,
    "no header": ROWS,
    "no header, with power": ROWS.replace("\n", ",12.5\n"),
    "tabs": PLAIN.replace(",", "\t"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": f'Time,Value\n{A},"49,95"\n{B},50\n{C},"50,125"\n',
    "sep line": "sep=;\n" + PLAIN.replace(",", ";"),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "titles": f"Grid log; bay 2\nExported,{C}\nNominal,50\n\n" + PLAIN,
    "title that starts with a time": f"{C},exported\n" + PLAIN,
    "title with a stray quote": '"Bay 2, 19 inch rack\n' + PLAIN,
    "comments": f"# a, b\nTime,Value\n# c, d\n{A},49.95\n# 1,2\n{B},50 \n{C},50.125,# ok\n",
    "commented header": "# time,frequency\n" + ROWS,
    "wrapped heading": 'Time,"Frequency\n(Hz)"\n' + ROWS,
    "units row": "Time,Value\nUTC,mHz\n" + f"{A},49950\n{B},50000\n{C},50125\n",
    "units in cells": "Time,Value\n" + ROWS.replace("\n", " Hz\n"),
    "blank rows": "\n,\n" + PLAIN.replace("\n", "\n\n,,\n"),
    "footer": PLAIN + "\nMean,50.025\n3 rows\nEnd of report\n",
    "joined files": f"Log\nTime,Value\n{A},49.95\nMean,49.95\n\ufeffLog\nTime,Value\n"
    f"{B},50\n{C},50.125\n",
    "padding": PLAIN.replace(",", " ,  ").replace("\n", " \n "),
    "trailing separators": "Time,Value\n" + ROWS.replace("\n", ",\n"),
    "index column": f",Time,Value\n0,{A},49.95\n1,{B},50\n2,{C},50.125\n",
    "spaces": "Time   Frequency (Hz)\n" + ROWS.replace(",", "   "),
    "spaces and decimal commas": ROWS.replace(",", " ").replace(".", ","),
    "spaces and a commented header": "# date time f\n" + ROWS.replace(",", " "),
    "spaces, by numpy": f"{T0:.12e} 4.995e+01\n{T0 + 1:.12e} 5e+01\n{T0 + 2:.12e} 5.0125e+01\n",
    "influx": "#group,false,true,false,false,true\n"
    "#datatype,long,dateTime:RFC3339,dateTime:RFC3339,double,string\n#default,,,,,\n"
    ",table,_start,_time,_value,_field\n"
    + "".join(f",0,{A},{r},f\n" for r in ROWS.split("\n")[:3]),
    "several header rows": ",Bay 2,Bay 2\n,U1,Freq\n,Analog,Analog\nhh:mm,[V],[Hz]\n"
    + ROWS.replace(",", ",230.1,"),
    "time last": f"Hz,Time\n49.95,{A}\n50,{B}\n50.125,{C}\n",
    "note over two lines": f'Time,Value,Note\n{A},49.95,"one,\ntwo"\n{B},50\n{C},50.125,\n',
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_readings(saved, layout):
    assert list(read_frequency(saved(LAYOUTS[layout]))) == EXPECTED


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encoding_is_detected(saved, encoding):
    path = saved("Päivä,Mätvärde\n" + ROWS, encoding)
    assert list(read_frequency(path, ReadOptions(column="Mätvärde"))) == EXPECTED


def test_another_code_page_can_be_named(saved):
    path = saved("Время,Частота\n" + ROWS, "cp1251")
    assert list(read_frequency(path, ReadOptions(encoding="cp1251", column="Частота"))) == EXPECTED


REFUSALS = {
    "empty": (b"", "is empty"),
    "blank": ("\n \n", "is empty"),
    "header only": ("Time,Value\n", "no readings"),
    "workbook": (b"PK\x03\x04\x14\x00", "save the sheet as CSV"),
    "gzip": (b"\x1f\x8b\x08", "unpack"),
    "binary": (bytes(range(256)), "binary"),
    "long line": (PLAIN + "x" * 70_000, "line 5: .* 65536 characters"),
    "many columns": ("1," * 2100, "2048 columns"),
    "many titles": ("title\n" * 150 + PLAIN, "100 title rows"),
    "many bad values": (PLAIN.replace("50.", "5O."), "line 3: '5O.0' in 'Value' is not a number"),
    "bare decimal commas": (PLAIN.replace(".", ","), "line 2: .*semicolons"),
    "bare decimal commas, no header": (ROWS.replace(".", ","), "--column"),
    "joined in another order": (PLAIN + f"Value,Time\n50,{C}\n", "line 5: a second header"),
}


@pytest.mark.parametrize("fault", REFUSALS)
def test_refusal_names_the_file_and_the_cause(saved, fault):
    content, cause = REFUSALS[fault]
    with pytest.raises(RecordingError, match=rf"trace\.csv.*{cause}"):
        list(read_frequency(saved(content)))


def test_what_is_not_a_file_is_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, cause in (("pipe", "is a pipe"), (".", "is a directory"), ("gone", "No such file")):
        with pytest.raises(RecordingError, match=cause):
            read_frequency(tmp_path / name)


DAMAGE = {
    "value": b"5,4x.95",
    "time": b"noon,49.95",
    "cut short": b"1",
    "two rows in one": b"5,49.6,49.95",
    "a power cut's zeros": b"\0" * 70_000 + b"5,49.95",
    "a logger's message": b"SD card full",
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_an_unreadable_row_is_counted_and_named(saved, damage):
    rows = [b"%.1f,49.95" % second for second in range(12)]
    rows[5] = DAMAGE[damage]
    recording = read_frequency(saved(b"\n".join([b"t,f", *rows])))
    assert [r.time_s for r in recording if r.hz] == [0, 1, 2, 3, 4, 6, 7, 8, 9, 10, 11]
    assert (recording.counts.unreadable, recording.counts.skipped) == (1, 0)
    assert "line 7" in recording.notes[0]


@pytest.mark.parametrize("word", ["INVA", "n/e", "Störung", "no signal", "-999"])
@pytest.mark.parametrize("first", [0, 2])
def test_words_are_missing_values_however_many(saved, word, first):
    cells = ["49,9" if first <= second < first + 2 else word for second in range(40)]
    text = "t;f\n" + "".join(f"{second};{cell}\n" for second, cell in enumerate(cells))
    recording = read_frequency(saved(text), ReadOptions(missing="-999"))
    assert [(r.time_s, r.hz) for r in recording if r.hz] == [(first, 49.9), (first + 1, 49.9)]
    assert recording.counts.missing == 38
