import re

import numpy as np
import pytest
from scipy import stats

import jaxrisk as risk
from jaxrisk.io import table
from tests.io.plant import DESIGN, RESULTS, plant, rows_of, save

CLEAN = rows_of(RESULTS)
RUNS = [(int(run), float(pct)) for run, pct in CLEAN[1:]]


def read(results, model=None, **options):
    return risk.read_results(model or plant(), DESIGN, results, **options)


def text(header, row, encoding="utf-8", end="\n", tail=""):
    return (header + end + "".join(row(*run) + end for run in RUNS) + tail).encode(encoding)


def plain(run, pct):
    return f"{run},{pct}"


def comma(number):
    return number.translate(str.maketrans(".,", ",."))


def by_hand(loads, capacity=2200, chances=(0.9, 0.1)):
    """Each replicate's estimate: runs 1 to 16 are the first scenario's, in four replicates."""
    each = stats.norm(capacity, 150).cdf(loads)
    means = each[:16].reshape(4, 4).mean(1), each[16:].reshape(4, 2).mean(1)
    return np.dot(chances, means)


LOADS = np.array(RUNS)[:, 1]


@pytest.mark.parametrize(("capacity", "chances"), [(2200, (0.9, 0.1)), (2000, (0.5, 0.5))])
def test_version_1_files_give_the_textbook_answer_for_any_capacity(capacity, chances):
    result = read(RESULTS, plant(capacity=capacity, chances=chances), bound="clt", confidence=0.9)
    totals = by_hand(LOADS, capacity, chances)
    upper = totals.mean() + stats.t(3).ppf(0.9) * stats.sem(totals)
    assert (result.value, result.upper) == pytest.approx((totals.mean(), upper), rel=1e-6)
    assert [part.n for part in result.parts] == [16, 8]


FORMS = {
    "byte-order mark": text("run,pct", plain, "utf-8-sig"),
    "UTF-16": text("run\tpct", "{}\t{}".format, "utf-16", "\r\n"),
    "UTF-16 unmarked": text("run,pct", plain, "utf-16-be"),
    "UTF-32": text("run,pct", plain, "utf-32"),
    "code page": text("run,pct,état", "{},{},réussi".format, "cp1252"),
    "old Mac": text("run,pct", plain, end="\r"),
    "decimal comma": text("sep=;\nrun;pct", lambda r, p: f"{r};{comma(str(p))}"),
    "quoted decimal comma": text("run,pct", lambda r, p: f'{r},"{comma(str(p))}"'),
    "grouped": text("run,pct", '{},"{:,.4f}"'.format),
    "grouped by points": text("run;pct", lambda r, p: f"{r};{comma(f'{p:,.4f}')}"),
    "header": text(" P_C T , Run Number ", lambda r, p: f" {p} , {r} "),
    "title": text('The "run of 3 May, pct\n\n,,\nrun,pct', plain),
    "units": text("run,pct\n-,°F", plain),
    "empty rows": text("run,pct", "\n{},{}\n , \n".format, tail=",\n\x1a"),
    "extra columns": text("host,run,note,pct,", 'n1,{},"two\nlines, here",{},'.format),
    "Fortran": text("run pct", lambda r, p: f"{r:5d} {p:20.10E}".replace("E", "D")),
    "savetxt": text("# run pct", "{:.18e} {:.18e}".format),
    "Dakota": text("%eval_id interface   pct ", "{:<8} NO_ID   {:14} ".format),
    "own run in Dakota": text("%eval_id interface run pct", lambda r, p: f"{25 - r} A {r} {p}"),
    "joined files": text("run,pct", "{},{}\n# done\n\ufeffrun,pct".format),
    "Markdown": text("```\n| run | pct |\n|---|---|", "| {} | {} |".format, tail="```"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it_gives_the_clean_result(form, tmp_path):
    (tmp_path / "r").write_bytes(FORMS[form])
    assert read(tmp_path / "r").upper == read(RESULTS).upper


def test_rows_in_any_order_and_tables_in_memory(tmp_path):
    assert read(save(tmp_path / "r", CLEAN[:1] + CLEAN[:0:-1])).upper == read(RESULTS).upper
    assert read({"pct": LOADS[::-1], "run": np.arange(24.0, 0, -1)}).upper == read(RESULTS).upper


def line(number, content, header="run,pct"):
    lines = [header, *(plain(*run) for run in RUNS)]
    lines[number - 1] = content
    return "\n".join(lines).encode()


REFUSED = {
    "line 6: run 2 is a duplicate of the one on line 3": line(6, "2,1800.5"),
    "line 4: run 25 is unknown": line(4, "25,1800.5"),
    "line 2: run 0 is unknown": line(2, "0,1800.5"),
    "line 4: 'run' must be a whole number, got '2.5'": line(4, "2.5,1800.5"),
    "line 4: 'run' must be a whole number, got ''": line(4, ",1800.5"),
    "line 5: 'hot' under 'pct' is not a number": line(5, "4,hot"),
    "line 5: '1_800' under": line(5, "4,1_800"),
    "line 25: 'Total' under 'run'": line(25, "Total,43000"),
    "line 5: there are 3 cells, but the header has 2": line(5, "4,1800,5"),
    "line 5: '1800,5' under 'pct' does not fit the decimal mark": line(5, '4,"1800,5"'),
    "line 5: '1,800' under 'pct' is ambiguous": line(5, '4,"1,800"'),
    "line 1: the header has no column 'pct', only 'run', 'temp'": line(1, "run,temp"),
    "there is no column 'run'": line(1, "case,pct"),
    "line 1: the column 'pct' is ambiguous": line(1, "run,pct,pct"),
    "line 9: 'pct' under 'run'": line(9, "pct,run"),
    "line 3: a quotation mark is left open": line(3, '2,1800.5,"oops', "run,pct,note"),
    "line 6: 'x' under": b'run,pct,note\n1,1.5,"a\nb\r\nc"\n\n2,x,\n',
    "line 2: there are 3 cells, but the header has 4": b"%eval_id interface x pct\n1 A 1800.5\n",
    "line 2: run 1 has power = 1.5123, but": b"run,pct,power\n1,1800.5,1.5123\n",
    "line 2: run 1 is in scenario 'coincée'": "run,scenario,pct\n1,coincée,1800\n".encode(),
    "is empty": b" \n",
    "save its sheet as CSV": b"PK\x03\x04...",
    "has a line of over": b"run,pct\n" + b"1" * 2**21,
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_faulty_file_is_refused_with_the_line_and_the_cause(message, tmp_path):
    (tmp_path / "r").write_bytes(REFUSED[message])
    with pytest.raises(ValueError, match=re.escape(message)):
        read(tmp_path / "r", missing="fail")


def test_an_ambiguous_mark_needs_the_option(tmp_path):
    (tmp_path / "r").write_bytes(text("run;pct", lambda r, p: f"{r};{comma(f'{p:,.0f}')}"))
    with pytest.raises(ValueError, match=r"line 2: .* is ambiguous"):
        read(tmp_path / "r")
    assert read(tmp_path / "r", decimal=",").value == pytest.approx(by_hand(LOADS.round()).mean())
    assert read(tmp_path / "r", decimal=".").value < 1e-40


@pytest.mark.parametrize("digits", [".2g", ".1f", ".17g"])
def test_repeated_inputs_may_be_rounded(digits, tmp_path):
    rows = [
        [run, pct, *(format(float(x), digits) for x in case[3:5])]
        for (run, pct), case in zip(RUNS, rows_of(DESIGN)[1:], strict=True)
    ]
    path = save(tmp_path / "r", [["run", "pct", "power", "delay"], *rows])
    assert read(path).upper == read(RESULTS).upper


def test_lost_runs_are_listed_or_counted_but_never_dropped(tmp_path):
    marks = {2: "", 3: "NaN", 9: "-inf", 11: "******", 12: "FAIL"}
    rows = [[run, marks.get(run, pct)] for run, pct in RUNS[:18]]
    path = save(tmp_path / "r", [["run", "pct"], *rows])
    with pytest.raises(ValueError, match=r"11 of 24 runs .*: runs 2, 3, 9, 11, 12, 19 to 24\."):
        read(path)
    lost = np.isin(np.arange(1, 25), [*marks, *range(19, 25)])
    safe, failed = read(path, missing="range")
    assert safe.value == pytest.approx(by_hand(np.where(lost, -np.inf, LOADS)).mean())
    assert failed.value == pytest.approx(by_hand(np.where(lost, np.inf, LOADS)).mean())
    assert read(path, missing="fail").upper == failed.upper
    assert safe.status == failed.status == risk.Status.MISSING_RUNS
    assert "11 of 24 runs" in str(safe) and "count as safe" in str(safe)


def test_size_limits(monkeypatch):
    monkeypatch.setattr(table, "MOST_RUNS", 23)
    with pytest.raises(ValueError, match="more than 23 rows"):
        read(RESULTS)
    monkeypatch.setattr(table, "MOST_BYTES", 100)
    with pytest.raises(ValueError, match="over the limit"):
        read(RESULTS)


def test_bad_arguments():
    with pytest.raises(ValueError, match="missing must be"):
        read(RESULTS, missing="drop")
    with pytest.raises(ValueError, match="decimal must be"):
        read(RESULTS, decimal=";")
    with pytest.raises(TypeError, match="results must be a path"):
        read(LOADS)
    with pytest.raises(ValueError, match="no column 'scenario', 'replicate'"):
        risk.read_results(plant(), RESULTS, DESIGN)
