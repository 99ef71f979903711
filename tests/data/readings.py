"""What the public functions read from a stored result or report, as plain data."""

import arviz as az
import pandas as pd
import xarray as xr

import pymc_regen as rg

REPORT_TABLES = (
    *("table", "claims", "questions", "skipped"),
    *("tipping_points", "curves", "overturning"),
)


def open_trace(path):
    return xr.open_datatree(path, engine="zarr") if path.suffix == ".zarr" else az.from_netcdf(path)


def of_table(table):
    """The labels and the columns. Of a warning, whose words may change, only that there is one."""
    plain = pd.DataFrame(table)
    if "warning" in plain:
        plain = plain.assign(warning=plain["warning"] != "")
    labels = [list(label) if isinstance(label, tuple) else label for label in plain.index]
    return {"index": labels} | plain.to_dict("list")


def of_result(result):
    factor = rg.bayes_factor(result)
    fields = "log_estimate", "log_se", "method", "route", "predictive"
    return {
        "attrs": {name: result.attrs[name] for name in ("route", "reason")},
        "summary": of_table(rg.summary(result)),
        "shift": of_table(rg.shift(result)),
        "shift_of_median": of_table(rg.shift(result, method="median")),
        "bayes_factor": {name: getattr(factor, name) for name in fields}
        | {"log_interval": list(factor.log_interval)}
        | {"problems": [found.kind for found in factor.problems]},
    }


def of_report(report):
    return {
        "tables": {name: of_table(getattr(report, name)) for name in REPORT_TABLES},
        "settings": report.settings._asdict(),
        "problems": [found.kind for found in report.problems],
        "verdict": report.verdict,
    }
