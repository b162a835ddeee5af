import re

import voltvar
from voltvar.reports.page import Report


def written(report, tmp_path):
    report.write(tmp_path / "report.html")
    return (tmp_path / "report.html").read_text().partition("<body>")[2]


def test_a_report_opens_with_its_conclusion_and_keeps_users_text_as_text(tmp_path):
    report = Report("Title")
    report.open_with(["It saves <b>2%</b>."], {"Feeder": "<i>", "Absent": None}, ["Assumed."], ["take care"])
    page = written(report, tmp_path)
    parts = (
        "It saves &lt;b&gt;",
        "&lt;i&gt;",
        f"voltvar {voltvar.__version__}",
        "Date",
        "Assumed.",
        "Take care.",
    )
    places = [page.index(part) for part in parts]
    assert places == sorted(places) and "Absent" not in page


def test_a_table_wider_than_the_page_goes_on_below_with_every_cell(tmp_path):
    report, names = Report("Title"), [f"regulator{number}" for number in range(30)]
    report.table(["Hour", *names], [["noon", *range(30)]])
    parts = [re.findall(r"<t[hd]>(.*?)<", table) for table in written(report, tmp_path).split("<table")[1:]]
    assert len(parts) == 5 and all(part[0] == "Hour" and "noon" in part for part in parts)
    assert [cell for part in parts for cell in part if cell.isdigit()] == list(map(str, range(30)))
