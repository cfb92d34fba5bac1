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
    assert list(read_frequency(path, column="Mätvärde")) == EXPECTED


def test_another_code_page_can_be_named(saved):
    path = saved("Время,Частота\n" + ROWS, "cp1251")
    assert list(read_frequency(path, ReadOptions(encoding="cp1251"), column="Частота")) == EXPECTED


REFUSALS = {
    "empty": (b"", "is empty"),
    "blank": ("\n \n", "is empty"),
    "header only": ("Time,Value\n", "no readings"),
    "workbook": (b"PK\x03\x04\x14\x00", "save the sheet as CSV"),
    "gzip": (b"\x1f\x8b\x08", "unpack"),
    "binary": (bytes(range(256)), "binary"),
    "long line": (PLAIN + "x" * 20_000, "line 5: .* 16384 characters"),
    "many columns": ("1," * 300, "256 columns"),
    "many titles": ("title\n" * 150 + PLAIN, "100 title rows"),
    "bad value": (PLAIN.replace("50.0", "5O.0"), "line 3: '5O.0' in 'Value' is not a number"),
    "bad first value": (PLAIN.replace("49.95", "low"), "line 2: 'low'"),
    "bad first time": (PLAIN.replace(A, "noon"), "line 2: 'noon'"),
    "bad time": (PLAIN.replace(B, "noon"), "line 3: 'noon'"),
    "bad last time": (PLAIN.replace(C, "2024-06-31 12:00:02"), "line 4: .* calendar"),
    "unclosed quote": (PLAIN.replace("50.0", '"50.0'), "line 3: a quotation mark"),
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


@pytest.mark.parametrize("option", ["timezone", "date_order", "decimal", "encoding"])
@pytest.mark.parametrize("value", ["nonsense", "", "../x", "Europe", "hex"])
def test_bad_option_is_named(option, value):
    with pytest.raises(RecordingError, match="--" + option.replace("_", "-")):
        ReadOptions(**{option: value})
