"""Records and forecasts as people have them: with dates, nearly right names and stray columns."""

import io
import sys

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
import scipy.signal

import smpc

HOURS = pd.date_range("2024-01-13", periods=4, freq="h")
FORECAST = pd.DataFrame({"gains": [1.0, 2, 3, 4], "outside": [5.0, 0, 0, 7]}, HOURS)


def record(count=2400, pole=0.9, freq="h", seed=0):
    new = np.random.default_rng(seed).normal(0, np.sqrt(1 - pole**2), count)
    index = pd.date_range("2024-01-01", periods=count, freq=freq)
    return pd.Series(scipy.signal.lfilter([1], [1, -pole], new), index, name="outside")


def pole_of(errors):
    return smpc.Autoregressive.fit(errors, order=1).coefficients.item()


def from_csv(table, **options):
    return pd.read_csv(io.StringIO(table if isinstance(table, str) else table.to_csv()), **options)


def in_xarray(table):
    return table.rename_axis("time").to_xarray()


def in_polars(table):
    return polars.from_pandas(table.rename_axis("time").reset_index())


def as_text(layout):
    return lambda table: table.set_axis(table.index.strftime(layout))


FORMS = {
    "newest first": lambda table: table[::-1],
    "shuffled": lambda table: table.sample(frac=1, random_state=1),
    "text": lambda table: from_csv(table[::-1], index_col=0),
    "a column of text": lambda table: from_csv(table[::-1]),
    "day first": lambda table: as_text("%d.%m.%Y %H:%M")(table[::-1]),
    "month first": lambda table: as_text("%m/%d/%Y %I:%M %p")(table[::-1]),
    "short years": lambda table: as_text("%m-%d-%y %H:%M:%S")(table[::-1]),
    "month in words": lambda table: as_text("%d %b %Y %H:%M")(table[::-1]),
    "zoned text": lambda table: from_csv(table.tz_localize("UTC").tz_convert("CET"), index_col=0),
    "periods": lambda table: table.to_period("h")[::-1],
    "intervals": lambda table: table.set_axis(
        pd.IntervalIndex.from_arrays(table.index, table.index + pd.Timedelta("1h"))
    )[::-1],
    "a level": lambda table: pd.concat({"north": table[::-1]}),
    "the first level": lambda table: pd.concat({"north": table[::-1]}).swaplevel(),
    "categories": lambda table: table.set_axis(pd.CategoricalIndex(table.index))[::-1],
    "NumPy's dates": lambda table: table.set_axis(
        pd.Index(list(table.index.to_numpy()), dtype=object)
    )[::-1],
    "durations as text": lambda table: table.set_axis((table.index - table.index[0]).astype(str))[
        ::-1
    ],
    "xarray at a place": lambda table: in_xarray(table[::-1]).assign_coords(lat=47.0, site="a"),
    "durations": lambda table: table.set_axis(table.index - table.index[0])[::-1],
    "arrow index": lambda table: from_csv(
        table[::-1], engine="pyarrow", dtype_backend="pyarrow", index_col=0
    ),
    "arrow table": lambda table: pyarrow.Table.from_pandas(table[::-1].reset_index()),
    "polars": lambda table: in_polars(table[::-1]),
    "xarray": lambda table: in_xarray(table[::-1]),
    "xarray, time last": lambda table: in_xarray(table[::-1]).to_dataarray("signal"),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_record_is_put_in_order_and_split_at_its_gaps(form):
    office = record().between_time("08:00", "13:00")
    noise = smpc.Autoregressive.fit(form(office.to_frame()), order=1)
    days = office.to_numpy().reshape(-1, 6) - office.mean()
    before, after = days[:, :-1].ravel(), days[:, 1:].ravel()
    assert noise.coefficients.item() == pytest.approx(before @ after / (before @ before))
    assert "600 samples, 1 hour apart, in 100 stretches" in repr(noise)


def test_rows_that_were_dropped_are_gaps_however_many_they_are():
    holes = record(8000, 0.7).where(np.random.default_rng(1).random(8000) > 0.7)
    assert pole_of(holes.dropna()) == pole_of(holes)


def test_a_clock_that_jitters_makes_no_gaps():
    errors = record()
    jitter = pd.to_timedelta(np.random.default_rng(0).uniform(-200, 200, len(errors)), unit="s")
    assert pole_of(errors.set_axis(errors.index + jitter)) == pole_of(errors)


def test_repeated_rows_count_once_and_stacked_records_stay_apart():
    first, second = record(), record(seed=1)
    assert pole_of(pd.concat([first, first]).sort_index()) == pole_of(first)
    assert pole_of(pd.concat([first[:1500], first[1000:]])) == pole_of(first)
    assert pole_of(pd.concat([first, second])) == pole_of([first, second])
    with pytest.raises(smpc.InputError, match="times of errors repeat"):
        pole_of(pd.concat([first, second]).sort_index())


def test_a_change_of_period_is_refused():
    fine = record(20_000, 0.6**0.25, "15min")
    mixed = pd.concat([fine[:18_000:4], fine[18_100:]])
    with pytest.raises(smpc.InputError, match="no one period: most rows are 1 hour apart"):
        pole_of(mixed)
    assert pole_of(mixed.asfreq("h")) == pytest.approx(0.6, abs=0.03)
    with pytest.raises(smpc.InputError, match="periods from 15 minutes to 1 hour"):
        pole_of([fine, fine[::4]])


def test_text_that_is_coarser_than_the_period_is_refused():
    with pytest.raises(smpc.InputError, match="its full time, with the hour"):
        pole_of(as_text("%Y-%m-%d")(record()))


@pytest.mark.parametrize("layout", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
def test_the_day_comes_first_if_only_that_spaces_the_dates_evenly(layout):
    errors = record(240, 0.3)
    assert pole_of(as_text(layout)(errors)[::-1]) == pole_of(errors)
    with pytest.raises(smpc.InputError, match=r"day or the month may come first.*to_datetime"):
        pole_of(as_text(layout)(errors.drop(errors.index[100])))


def with_total(table, label="Total"):
    table = table.set_axis(table.index.astype(object))
    table.loc[label] = table.sum()
    return table


TOTALS = {
    "dates": with_total,
    "text": lambda table: from_csv(with_total(table), index_col=0),
    "a column of text": lambda table: from_csv(with_total(table)),
    "no label": lambda table: from_csv(with_total(table, ""), index_col=0, parse_dates=True),
    "row numbers": lambda table: with_total(table.reset_index(drop=True)),
    "row numbers as text": lambda table: from_csv(
        with_total(table.reset_index(drop=True), "Summe"), index_col=0
    ),
    "two footers": lambda table: with_total(with_total(table), "Grand total"),
}


@pytest.mark.parametrize("form", TOTALS.values(), ids=TOTALS)
def test_a_total_is_no_sample(form):
    assert pole_of(form(record().to_frame())) == pytest.approx(pole_of(record()))
    assert planned(w_mean=form(FORECAST)) == pytest.approx([-15, -20, -30, -47])


def test_a_total_above_the_rows_is_left_out_of_a_record_and_named_in_a_series():
    assert pole_of(with_total(record().to_frame())[::-1]) == pole_of(record())
    with pytest.raises(smpc.InputError, match="row 'Total', which has no time"):
        planned(w_mean=with_total(FORECAST)[::-1])
    with pytest.raises(smpc.InputError, match="row 'Total 2024', which cannot be read as a time"):
        pole_of(from_csv(with_total(record().to_frame(), "Total 2024"), index_col=0))


@pytest.mark.parametrize("days", [20, 25, 400])
def test_a_list_of_days_is_replayed_as_stretches(days):
    errors = list(np.random.default_rng(0).normal(size=(days, 24)))
    problem = smpc.Problem(smpc.Model(0, 1, w_cov=1), horizon=24, Q=1, R=1, confidence=0.9)
    controller = smpc.OpenLoopController(problem, method="boole")
    runs = smpc.simulate(controller, 0, runs=days, seed=0, noise=smpc.Recorded(errors))
    assert runs.x[:, 1:, 0] == pytest.approx(np.array(errors))
    if days < 100:
        assert smpc.Autoregressive.fit(errors).cov.shape == (1, 1)


def test_missing_values_of_any_kind_are_gaps():
    errors = record()
    errors.iloc[100] = -999
    expected = pole_of(errors.replace(-999, np.nan))
    assert pole_of(errors.replace(-999, pd.NA)) == expected
    assert pole_of(errors.astype("Float64").mask(errors == -999)) == expected


def planned(**conditions):
    """The inputs that cancel the forecast, which are -(outside + 10 gains)."""
    model = smpc.Model(0, 1, Bw=[[1, 10]], w_cov=1e-6, disturbances=["outside", "gains"])
    problem = smpc.Problem(model, horizon=4, Q=1, R=1e-9, y_max=99, confidence=0.9)
    return smpc.OpenLoopController(problem, method="boole").solve(0, **conditions).u[:, 0]


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_forecast_is_read_by_name_and_in_order(form):
    assert planned(w_mean=form(FORECAST)) == pytest.approx([-15, -20, -30, -47])


@pytest.mark.parametrize(
    "header",
    [["Gains", "OUTSIDE"], ["\ufeffgains", " outside "], ["gains [kW]", "Outside (°C)"]],
)
def test_nearly_right_names_are_read_by_name(header):
    assert planned(w_mean=FORECAST.set_axis(header, axis=1)) == pytest.approx([-15, -20, -30, -47])
    errors = np.random.default_rng(0).normal(0, [0.1, 2], (500, 2))
    noise = smpc.Autoregressive.fit(pd.DataFrame(errors, columns=header))
    model = smpc.Model(np.eye(2), [1, 1], noise=noise, states=["outside", "gains"])
    assert np.sqrt(np.diag(model.w_cov)) == pytest.approx([2, 0.1], rel=0.1)


def test_states_and_weights_are_read_by_name_from_any_library():
    model = smpc.Model(np.eye(2), [1, 1], w_cov=1, states=["room_temp", "T"])
    Q = pd.Series({"T": 1.0, "Room temp": 2.0})
    problem = smpc.Problem(model, horizon=2, Q=Q.to_xarray(), R=1, confidence=0.9)
    assert np.diag(problem.Q).tolist() == [2, 1]
    x0 = polars.DataFrame({"T [K]": [3.0], "room-temp": [4.0]})
    assert smpc.OpenLoopController(problem, method="boole").solve(x0).x[0].tolist() == [4, 3]


@pytest.mark.parametrize(
    ("states", "labels", "expected"),
    [
        (["T", "t"], ["t ", "T "], [2, 1]),
        (["a [kW]", "b [kW]"], ["b", "a"], [2, 1]),
        (["a [kW]", "b [kW]"], ["b [W]", "a [W]"], [1, 2]),
        (["x[0]", "x[1]"], ["X[1]", "X[0]"], [2, 1]),
    ],
)
def test_only_a_label_that_can_mean_one_signal_names_it(states, labels, expected):
    model = smpc.Model(np.eye(2), [1, 1], w_cov=1, states=states, x_op=pd.Series([1, 2], labels))
    assert model.x_op.tolist() == expected


def test_a_label_that_looks_like_another_signals_is_refused():
    with pytest.raises(smpc.InputError, match="'Gains' is in another signal's place"):
        planned(w_mean=FORECAST.set_axis(["Gains", "air"], axis=1))


def test_without_pandas_a_table_is_not_read_by_position(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(smpc.InputError, match="install pandas"):
        smpc.Recorded(polars.DataFrame({"a": [1.0, 2.0]}))


@pytest.mark.parametrize("read", [smpc.Recorded, lambda table: planned(w_mean=table)])
@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (from_csv(FORECAST[["gains"]].reset_index(drop=True)), "'Unnamed: 0', which holds row"),
        (from_csv(FORECAST.to_csv(lineterminator=",\n")), "empty column 'Unnamed: 3'"),
        (from_csv(FORECAST.to_csv(sep=";", decimal=","), sep=";"), "'.,0'.*decimal=','"),
        (from_csv(FORECAST.to_csv(sep=";", decimal=",")), "split at its decimal commas"),
        (from_csv(FORECAST.to_csv(sep=";", index=False)), "sep=';'"),
    ],
)
def test_a_file_that_was_read_wrongly_gets_its_cause(table, cause, read):
    with pytest.raises(smpc.InputError, match=cause):
        read(table)


@pytest.mark.parametrize(
    ("hours", "fault"),
    [
        ([0, 1, 3, 4], "have a gap"),
        ([1, 2, 2, 3], "repeat"),
        ([2, 3, 0, 1], "start again"),
        ([0, 1, 2, 2.25], "change their period"),
    ],
)
def test_a_forecast_with_uneven_times_is_refused_with_a_remedy_that_works(hours, fault):
    forecast = FORECAST.set_axis(HOURS[0] + pd.to_timedelta(hours, unit="h"))
    with pytest.raises(smpc.InputError, match=f"times of w_mean {fault}.*to_numpy"):
        planned(w_mean=forecast)
    assert planned(w_mean=forecast.to_numpy()[:, ::-1]) == pytest.approx([-15, -20, -30, -47])


@pytest.mark.parametrize(
    "forecast",
    [
        pd.concat([FORECAST[:3], FORECAST[1:]]),
        FORECAST.set_axis(pd.bdate_range("2024-01-04", periods=4)),
        FORECAST.set_axis(pd.date_range("2024-03-31", periods=4, freq="h", tz="CET")),
        FORECAST.set_axis([f"0{day}/02/2024" for day in range(1, 5)])[::-1],
    ],
    ids=["overlap", "working days", "summer time", "days or months"],
)
def test_a_forecast_with_one_meaning_is_read_in_silence(forecast):
    assert planned(w_mean=forecast) == pytest.approx([-15, -20, -30, -47])


def test_series_that_are_given_together_must_agree_in_their_dates():
    zeros, hour = pd.Series(0.0, HOURS), pd.Timedelta(hours=1)
    planned(w_mean=FORECAST, u_price=zeros, x_ref=zeros.shift(freq=hour), y_max=zeros + 99)
    with pytest.raises(smpc.InputError, match="w_mean and u_price disagree: they start 1 hour"):
        planned(w_mean=FORECAST, u_price=zeros.shift(freq=hour))
    with pytest.raises(smpc.InputError, match="start 1 day apart"):
        planned(w_mean={"gains": zeros, "outside": zeros.shift(freq=24 * hour)})
    with pytest.raises(smpc.InputError, match="periods of 1 hour and 15 minutes"):
        planned(w_mean=FORECAST, u_price=zeros.asfreq("15min").fillna(0)[:4])


def test_control_characters_in_a_name_are_spelt_out_wherever_it_is_printed():
    name = "t\x1b[2J\x07"
    noise = smpc.Autoregressive.fit(pd.DataFrame({name: record(), "b": record(seed=1)}))
    model = smpc.Model(0.5 * np.eye(2), [1, 1], noise=noise, states=[name, "b"])
    limits = {"y_min": {name: -0.1}, "y_max": {name: 0.1}}
    problem = smpc.Problem(model, horizon=2, Q=1, R=1, confidence=0.9, scope="limit", **limits)
    with pytest.raises(smpc.InfeasibleError) as refusal:
        smpc.OpenLoopController(problem, method="boole").solve([0, 0])
    assert r"t\x1b[2J\x07" in str(refusal.value)
    receding = smpc.RecedingHorizonController(problem, method="boole")
    runs = smpc.simulate(receding, [0, 0], runs=20, seed=0)
    comparison = smpc.compare(problem, [0, 0], methods=["boole"], runs=20, seed=0)
    for printed in (noise, runs, comparison):
        assert repr(printed).replace("\n", "").isprintable()


def test_numbers_that_look_like_years_are_no_times():
    errors = pd.DataFrame({"time": record().index[:60], "load": ["2024.5", "n.a.", "1999"] * 20})
    with pytest.raises(smpc.InputError, match="load"):
        pole_of(errors)
