import pymc_regen as rg
from tests.sampling.toy import assert_same_draws, flags, run


def test_stops_at_a_regeneration_soon_after_the_target_is_met(model):
    trace = run(model, target_mcse=0.03, var_names=["x"])
    assert 0.02 < rg.summary(trace)["mcse_mean"].max() <= 0.03
    assert trace["sample_stats"].attrs["pymc_regen_closed"] == 1
    assert_same_draws(trace, run(model, tours=int(flags(trace).sum()), var_names=["x"]))


def test_relative_targets_for_chosen_variables(model):
    row = rg.summary(run(model, target_mcse={"scale": 0.02}, relative=True)).loc["scale"]
    assert 0.01 < row["mcse_mean"] / row["sd"] <= 0.02 < row["mcse_mean"]


def test_a_loose_target_still_gets_the_minimum(model):
    assert flags(run(model, 10, target_mcse=10)).sum() >= 200
    assert flags(run(model, target_mcse=10)).size >= 1000
    assert flags(run(model, 10, tours=700, target_mcse=10)).sum() == 700


def test_the_cap_ends_the_run_with_a_warning(model, caplog):
    trace = run(model, target_mcse=1e-4, max_draws=3000)
    assert 2950 < flags(trace).size <= 3000
    assert "target_mcse was not met within 3_000 draws" in caplog.text
    assert_same_draws(trace, run(model, tours=int(flags(trace).sum())))
