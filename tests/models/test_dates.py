import numpy as np
import pandas as pd
import pytest

import mixbayes as mb
from mixbayes.models.formula.expression import Expression

DATES = pd.Series(pd.date_range("2019-12-25", periods=90, freq="5D")).mask(lambda d: d.index == 3)
DAYS = (DATES - pd.Timestamp(0)).dt.days


def days(cells, arguments=""):
    expression = Expression(f"as.numeric(as.Date(d{arguments}))")
    return np.asarray(expression.evaluate(pd.DataFrame({"d": cells}), {}))


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d. %m. %Y",
        "%d %b %Y", "%d-%b-%Y", "%d%b%Y", "%B %d, %Y", "%dth %B %Y", "%Y %b %d", "%d/%m/%Y 23:30",
        "%m/%d/%Y 1:05:00 PM", "%d%b%Y:10:00:00",
    ],
)  # fmt: skip
def test_dates_whose_order_is_plain_are_read(spelling):
    np.testing.assert_array_equal(days(DATES.dt.strftime(spelling)), DAYS)


def test_counts_of_days_take_an_origin():
    serial = DAYS + 25569.75  # A spreadsheet's number for 1 January 1970, in the evening
    np.testing.assert_array_equal(days(serial, ', origin = "1899-12-30"'), DAYS)
    with pytest.raises(mb.InputError, match=r"count of days.*1899-12-30"):
        days(serial)


@pytest.mark.parametrize("arguments", ["", ', "%d/%m/%Y"'])
def test_empty_text_is_a_missing_date(arguments):
    np.testing.assert_array_equal(days(DATES.dt.strftime("%d/%m/%Y").fillna(""), arguments), DAYS)


def test_a_format_settles_the_rest():
    for cells in (DATES.dt.strftime("%d/%m/%y"), DATES.dt.strftime("%d/%m/%y 10:30"), DATES):
        np.testing.assert_array_equal(days(cells, ', "%d/%m/%y"'), DAYS)
    with pytest.raises(mb.InputError, match="'1/13/70' is not a date in the format"):
        days(["1/2/70", "1/13/70"], ', "%d/%m/%y"')


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01.01.2021", "01.02.2021"], "'01.02.2021' could have the day or the month.*%d.%m.%Y"),
        (["13 Jan 2021", "01/02/2021"], "day or the month"),
        (["13/01/2021", "01/13/2021"], "'13/01/2021' has the day first, but '01/13/2021'"),
        (["13/01/2021", "30/02/2021"], "'30/02/2021' is not a date"),
        (["13/01/21", "14/01/21"], "year of four digits"),
    ],
)
def test_doubtful_dates_are_refused(cells, message):
    with pytest.raises(mb.InputError, match=message):
        days(cells)


@pytest.mark.parametrize("spelling", ["%d/%m/%Y", "%m/%d/%Y"])
def test_new_rows_have_the_order_of_the_fitted_ones(data, tmp_path, spelling):
    dates = pd.Series(np.resize(DATES.dropna(), len(data)), data.index)
    data = data.assign(d=dates.dt.strftime(spelling))
    result = mb.fit(mb.Model("y ~ as.numeric(as.Date(d)) + (1 | g)", data))
    result.save(tmp_path / "fit")
    early = (dates.dt.day <= 12).to_numpy()
    for fitted in (result, mb.load(tmp_path / "fit")):
        for new in (data, data.assign(d=dates)):
            np.testing.assert_allclose(fitted.predict(new[early]), result.predict()[early])
    with pytest.raises(mb.InputError, match="another order"):
        result.predict(
            data.assign(d=dates.dt.strftime("%m/%d/%Y" if "%d/%m" in spelling else "%d/%m/%Y"))
        )


@pytest.mark.parametrize("term", ["d", "as.numeric(d)", "I(d / 7)"])
def test_dates_as_text_point_to_their_conversion(data, term):
    data = data.assign(d=np.resize(DATES.dropna().dt.strftime("%d.%m.%Y"), len(data)))
    with pytest.raises(mb.InputError, match=r"as\.numeric\(as\.Date"):
        mb.Model(f"y ~ {term} + (1 | g)", data)
