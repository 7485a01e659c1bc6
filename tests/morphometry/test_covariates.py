"""Tables of covariates as people save them, and whose each row is."""

from pathlib import Path

import numpy as np
import pandas
import pytest

from amala import InputError
from amala.io.inputs.covariates import read_covariates
from amala.io.inputs.entries import Entry
from amala.io.inputs.naming import distinct_names
from amala.io.inputs.sources import Source, collect_sources

pytestmark = pytest.mark.filterwarnings("error")
PLAIN = "name,age,site\ns3,30,Zürich\ns1,10.5,Genève\ns2,20.25,Zürich\n"
AGES = [10.5, 20.25, 30]


def sources_of(*names):
    entries = [Entry.of_file(Path(f"/study/{name}.nii.gz")) for name in names or ("s1", "s2", "s3")]
    return list(map(Source, distinct_names(entries), entries))


@pytest.fixture
def read(tmp_path):
    def run(text, *names, variables=("age",), encoding="utf-8", classes=()):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        found = read_covariates(tmp_path / "table.csv", sources_of(*names), variables, classes)
        return [column.tolist() for column in found.columns.values()]

    return run


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
        PLAIN.replace(",", "\t").replace("age", " Age "),
        "Study of age, by site,,\nage,site\n\n" + PLAIN + ",,\n# checked\n",
        "Table 1, site, age\n" + PLAIN.replace("name", "who"),
        'Site,ID,AGE\nGenève,1,"10,5"\nZürich,003,30\nZürich,2,"20,25"\n',
        ",file,age,site\n1,study\\s3.nii.gz,3e1,Zürich\n2,s1.nii.gz,10.5,Genève\n3,s2.nii.gz,20.25,Zürich\n",
    ],
)
def test_a_table_is_read_as_people_save_it(read, text, encoding):
    assert read(text, variables=["age", "site"], encoding=encoding) == [AGES, ["Genève", "Zürich", "Zürich"]]


def test_rows_find_their_images(read):
    bids = "participant_id\tage\nsub-10\t30\nsub-1\t10.5\nsub-01\t20.25\n"
    assert read(bids, "sub-1_T1w", "sub-01_ses-2_T1w", "sub-10_run-1_T1w") == [AGES]
    assert read(PLAIN, "s01_T1", "s02_T1", "s03_T1") == read(PLAIN, "s1/t1", "s2/t1", "s3/t1") == [AGES]
    assert read("path,age\nc/t1.nii.gz,30\na/t1.nii.gz,10.5\nb/t1.nii.gz,20.25\n", "a/t1", "b/t1", "c/t1") == [AGES]
    assert read("id,Proband,age\n1,s3,30\n2,s1,10.5\n3,s2,20.25\n") == [AGES]
    with pytest.raises(InputError, match="'id' and 'Proband' both name"):
        read("id,Proband,age\n1,s3,30\n2,s1,10.5\n3,s2,20.25\n", "s1_T1", "s2_T1", "s3_T1")
    with pytest.warns(UserWarning, match="passed over line 5"):
        assert read(PLAIN + "s4,n/a,\n") == [AGES]


def test_numbers_with_marks_between_thousands(read):
    assert read('id,age\n1,"1,450.5"\n2,"1,612"\n3,\u2212987\n') == [[1450.5, 1612, -987]]
    assert read("id;age\n1;1.450,5\n2;1 612\n3;987\n") == [[1450.5, 1612, 987]]
    assert read("id,age\n1,1.450\n2,1.612\n3,0.987\n") == [[1.45, 1.612, 0.987]]
    assert read("id,age\n1,20-30\n2,89+\n3,4\n", classes=["age"]) == [["20-30", "89+", "4"]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,age\ns1,1\ns3,3\ns22,2\n", "no row for s2;"),
        ("name,age,mass\ns1,1,70\ns2,2,80\nname,mass,age\ns3,90,3\n", "no row for s3;"),
        (PLAIN + "s1,4,Bern\n", r"s1 has several rows \(line 3, line 5\)"),
        (PLAIN.replace("10.5", "n/a"), r"age is missing for s1 \(line 3: 'n/a'\)"),
        (PLAIN.replace("10.5", "10,5"), "line 3: has 4 cells under 3 headings"),
        (PLAIN.replace("10.5", "89+"), "line 3: age is '89\\+', but other rows have numbers"),
        (PLAIN.replace("10.5", '"10,5"'), "another decimal mark"),
        (PLAIN.replace("age", "years"), "no column 'age'.* 'name', 'years', 'site'"),
        (PLAIN.replace("site", "age"), "several columns headed 'age'"),
        ("id;age\n1;1,234\n2;987\n3;5\n", "1234 or 1.234"),
        ("id;age\n1;1.234\n2;987\n3;5\n", "1.234 or 1234"),
        ("id,age\n1,3 y\n2,3 y\n3,4 y\n", "no plain number"),
        ("id,age\n1,old\n2,Old\n3,young\n", "spell them alike"),
        (",score,age\n1,3,5\n2,2,6\n3,1,7\n", "no column names the images"),
        ("id,subject,age\n1,3,5\n2,2,6\n3,1,7\n", "both name the images"),
        ("", "is empty"),
    ],
)
def test_what_is_missing_or_in_doubt_is_named(read, text, cause):
    with pytest.raises(InputError, match=f"table.csv.*{cause}"):
        read(text)


def test_tables_in_memory():
    frame = pandas.DataFrame({"name": ["s3", "s1", "s2"], "age": [987, 1.234, 2], "dose": [5, 10, 5]})
    for table in (frame, frame.set_index("name"), frame.to_dict("list"), frame.to_dict("records")):
        assert read_covariates(table, sources_of(), ["age"]).columns["age"].tolist() == [1.234, 2, 987]
    found = read_covariates(frame.astype({"dose": pandas.CategoricalDtype([10, 5])}), sources_of(), ["dose"])
    assert found.columns["dose"].tolist() == ["10", "5", "5"] and found.levels == {"dose": ["10", "5"]}
    arrays = collect_sources(np.zeros((3, 8, 8)))
    assert read_covariates(frame, arrays, ["age"]).columns["age"].tolist() == [987, 1.234, 2]
    with pytest.raises(InputError, match="2 rows for 3 images"):
        read_covariates(frame[:2], arrays, ["age"])
    with pytest.raises(InputError, match="age is missing for s3"):
        read_covariates(frame.replace(987, np.nan), sources_of(), ["age"])
